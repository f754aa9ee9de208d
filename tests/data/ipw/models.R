# Writes models.json: fits to long.csv that are weighted by w, with the fitted values of 8 rows.
suppressMessages({library(MASS); library(nnet); library(survival); library(geepack)})
d <- read.csv("long.csv")
d$row <- seq_len(nrow(d))
d <- d[order(d$id, d$day), ]
shown <- match(1:8, d$row)
answer <- function(mean, linear, se) list(
  mean = as.vector(t(as.matrix(mean)[shown, ])), linear = as.vector(t(as.matrix(linear)[shown, ])), se = se
)
errors <- function(fit) sqrt(diag(vcov(fit)))
out <- list()
fit <- suppressWarnings(glm(on ~ sex + cd4.sqrt, binomial, d, w, control = list(epsilon = 1e-14)))
out$binomial <- answer(fitted(fit), predict(fit), errors(fit))
fit <- multinom(factor(level) ~ sex + cd4.sqrt, d, w, trace = FALSE, reltol = 1e-16, maxit = 5000)
out$multinomial <- answer(fitted(fit), log(fitted(fit)[, -1] / fitted(fit)[, 1]), errors(fit))
fit <- suppressWarnings(polr(factor(level) ~ sex + cd4.sqrt, d, w, Hess = TRUE, control = list(reltol = 1e-16)))
out$ordinal <- answer(fitted(fit), fit$lp, errors(fit))
for (corstr in c("independence", "exchangeable", "ar1", "unstructured")) {
  fit <- geeglm(dose ~ sex + cd4.sqrt, data = d, weights = w, id = id, waves = day, corstr = corstr,
                control = geese.control(epsilon = 1e-12, maxit = 500))
  out[[corstr]] <- c(answer(fitted(fit), fitted(fit), errors(fit)), scale = unname(fit$geese$gamma))
}
fit <- coxph(Surv(tstart, day, lost) ~ sex + cd4.sqrt, d, w)
base <- basehaz(fit, centered = FALSE)
eta <- predict(fit, reference = "zero")
out$survival <- answer(1 - exp(-diff(c(0, base$hazard))[match(d$day, base$time)] * exp(eta)), eta, errors(fit))
numbers <- function(x) paste0("[", paste(sprintf("%.9g", x), collapse = ", "), "]")
object <- function(x, each, sep) paste0("{", paste0('"', names(x), '": ', sapply(x, each), collapse = sep), "}")
writeLines(object(out, function(x) object(x, numbers, ", "), ",\n "), "models.json")
