# Weights from the R functions that ipw calls, at their default settings and run to convergence.
# Usage: Rscript ipw_agreement.R long.csv out.csv
suppressMessages({library(MASS); library(nnet); library(survival); library(geepack)})
paths <- commandArgs(TRUE)
d <- read.csv(paths[1])
d <- d[order(d$id, d$day), ]
own <- function(chances, level) chances[cbind(seq_along(level), level + 1)]

binary <- function(link) function(terms, tight) {
  control <- if (tight) list(epsilon = 1e-15, maxit = 1000) else list()
  dbinom(d$on, 1, fitted(glm(reformulate(terms, "on"), binomial(link), d, control = control)))
}
unordered <- function(terms, tight) {
  fit <- multinom(reformulate(terms, "factor(level)"), d, trace = FALSE,
                  reltol = if (tight) 1e-16 else 1e-8, maxit = if (tight) 5000 else 100)
  own(fitted(fit), d$level)
}
ordinal <- function(method, fitter = polr) function(terms, tight) {
  control <- if (tight) list(reltol = 1e-16, maxit = 5000) else list()
  own(fitted(fitter(reformulate(terms, "factor(level)"), d, method = method, control = control)), d$level)
}
# polr with the bounds of -100 and 100 in its likelihood moved out of reach.
unbounded <- polr
environment(unbounded) <- list2env(list(polr.fit = eval(
  parse(text = gsub("100", "1e300", deparse(MASS:::polr.fit))), asNamespace("MASS")
)), parent = asNamespace("MASS"))
dose <- function(corstr) function(terms, tight) {
  control <- if (tight) geese.control(epsilon = 1e-12, maxit = 1000) else geese.control()
  fit <- do.call(geeglm, list(reformulate(terms, "dose"), data = d, id = d$id, waves = d$day,
                              corstr = corstr, control = control))
  dnorm(d$dose, as.vector(fitted(fit)), sqrt(fit$geese$gamma))
}
staying <- function(terms, tight) {
  control <- if (tight) coxph.control(eps = 1e-11, iter.max = 100) else coxph.control()
  fit <- coxph(reformulate(terms, "Surv(tstart, day, lost)"), d, control = control, model = TRUE)
  base <- basehaz(fit, centered = FALSE)
  exp(-diff(c(0, base$hazard))[match(d$day, base$time)] * predict(fit, type = "risk", reference = "zero"))
}

links <- c("logit", "probit", "cloglog", "cauchit", "log")
methods <- c(logit = "logistic", probit = "probit", cloglog = "cloglog", cauchit = "cauchit")
structures <- c("independence", "exchangeable", "ar1", "unstructured")
models <- c(
  setNames(lapply(links, binary), paste("binomial", links)),
  list(multinomial = unordered, survival = staying),
  setNames(lapply(methods, ordinal), paste("ordinal", names(methods))),
  list("ordinal cauchit unbounded" = ordinal("cauchit", unbounded)),
  setNames(lapply(structures, dose), paste("gaussian", structures))
)
out <- d[c("id", "day")]
for (name in names(models)) for (tight in c(FALSE, TRUE)) {
  ratio <- models[[name]]("sex", tight) / models[[name]](c("sex", "cd4.sqrt"), tight)
  out[[paste0(name, if (tight) ":converged" else ":default")]] <- ave(ratio, d$id, FUN = cumprod)
}
write.csv(out, paths[2], row.names = FALSE)
