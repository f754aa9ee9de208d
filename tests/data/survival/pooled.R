# Writes pooled.csv: curves pooled by mitools, over three copies of people.csv with some arms changed.
suppressMessages({library(survival); library(mitools)})
d <- read.csv("people.csv")
fits <- lapply(0:2, function(k) {
  d$a <- ifelse(d$id %% 10 == k, 1 - d$a, d$a)
  summary(survfit(Surv(time, status > 0) ~ a, d, weights = w, id = id, robust = TRUE), times = 6)
})
rule <- function(estimate, variance) {
  pooled <- MIcombine(lapply(fits, estimate), lapply(fits, variance))
  c(estimate = coef(pooled), se = sqrt(vcov(pooled)), df = pooled$df)
}
risk <- function(s) 1 - s$surv
write.csv(rbind(
  untreated = rule(function(s) risk(s)[1], function(s) s$std.err[1]^2),
  treated = rule(function(s) risk(s)[2], function(s) s$std.err[2]^2),
  difference = rule(function(s) diff(risk(s)), function(s) sum(s$std.err^2)),
  log_ratio = rule(function(s) diff(log(risk(s))), function(s) sum((s$std.err / risk(s))^2))
), "pooled.csv")
