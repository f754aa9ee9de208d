# Writes survfit.csv: risks, standard errors, limits and weights at risk. Run in this folder.
library(survival)
cases <- list(
  c("people.csv", "Surv(time, status > 0) ~ a"),
  c("people.csv", "Surv(time, factor(status)) ~ 1"),
  c("long.csv", "Surv(start, stop, died) ~ begun")
)
rows <- list()
for (case in cases) for (conf_type in c("log", "log-log", "logit", "plain")) {
  data <- read.csv(case[1])
  fit <- survfit(as.formula(case[2]), data, weights = w, id = id, robust = TRUE, conf.type = conf_type)
  s <- summary(fit, times = c(6, 12, 19))
  values <- if (is.null(s$pstate)) {
    data.frame(at_risk = s$n.risk, risk = 1 - s$surv, se = s$std.err, lower = 1 - s$upper, upper = 1 - s$lower)
  } else {
    data.frame(at_risk = s$n.risk[, 1], risk = c(s$pstate[, -1]), se = c(s$std.err[, -1]),
               lower = c(s$lower[, -1]), upper = c(s$upper[, -1]))
  }
  rows[[length(rows) + 1]] <- data.frame(data = case[1], formula = case[2], conf_type, time = s$time, signif(values, 11))
}
write.csv(do.call(rbind, rows), "survfit.csv", row.names = FALSE)
