# R's survfit with robust errors, for curves.py:  Rscript curves.R data.csv "formula"
library(survival)
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[1])
spent <- system.time(
  fit <- survfit(as.formula(arguments[2]), data, weights = w, id = id, robust = TRUE)
)
errors <- summary(fit, times = 5)$std.err
first <- if (is.null(fit$pstate)) errors[1] else errors[1, 2]
cat(sprintf('{"seconds": %f, "se": %.12g}\n', sum(spent[1:2]), first))
