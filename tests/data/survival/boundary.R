# Writes boundary.csv: confidence intervals where a risk is 0 or 1, and next to that. Run in this folder.
library(survival)
data <- data.frame(time = 2:6, death = c(1, 0, 1, 1, 1), w = c(1, 2, 0.5, 1.5, 1), id = 1:5)
rows <- lapply(c("log", "log-log", "logit", "plain"), function(conf_type) {
  fit <- survfit(Surv(time, death) ~ 1, data, weights = w, id = id, robust = TRUE, conf.type = conf_type)
  s <- summary(fit, times = c(1, 2, 5, 6))
  values <- data.frame(risk = 1 - s$surv, se = s$std.err, lower = 1 - s$upper, upper = 1 - s$lower)
  data.frame(conf_type, time = s$time, signif(values, 11))
})
write.csv(do.call(rbind, rows), "boundary.csv", row.names = FALSE)
