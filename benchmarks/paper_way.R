# The paper's analysis in plain R: glm, nleqslv, lm, and a bootstrap over patients.
# The baseline for speed.py. Needs the nleqslv package, and a tuned BLAS such as OpenBLAS.
#
#   Rscript paper_way.R DATA.csv REPLICATES [CORES]
#
# DATA.csv has the columns of calmsm.datasets.simulate_paper, sorted by id and visit.
# Prints one line of JSON. The times leave out starting R and reading the file.
library(nleqslv)
args <- commandArgs(TRUE)
d <- read.csv(args[1])
reps <- as.integer(args[2])
cores <- if (length(args) > 2) as.integer(args[3]) else 1L

prepare <- function(d) {
  for (v in c("a0", "a1", paste0("x", 1:4))) d[[paste0("p", v)]] <- c(NA, head(d[[v]], -1))
  d$stay <- as.numeric(c(d$visit[-1] > 0, FALSE))
  d$c1 <- ave(d$a0 - d$a1, d$id, FUN = cumsum)
  d$c2 <- ave(d$a1, d$id, FUN = cumsum)
  d
}

analyse <- function(d) {
  last <- max(d$visit)
  f <- d[d$visit > 0, ]
  risk <- d[d$visit < last, ]
  start <- seq_len(nrow(f)) - f$visit + 1
  running <- function(x) { s <- cumsum(x); s - c(0, s)[start] }
  short <- ~ pa0 + pa1
  full <- ~ pa0 + pa1 + px1 + px2 + px3 + px4
  chance <- function(y, rhs, rows) {
    predict(glm(update(rhs, paste(y, "~ .")), binomial, rows), f, type = "response")
  }
  treated <- f[f$a0 == 1, ]
  e0 <- chance("a0", short, f); p0 <- chance("a0", full, f)
  e1 <- chance("a1", short, treated); p1 <- chance("a1", full, treated)
  loss <- glm(stay ~ factor(visit) + a0 + a1 + x1 + x2 + x3 + x4, binomial, risk)
  stays <- risk$stay == 1
  step <- dbinom(f$a0, 1, e0, TRUE) - dbinom(f$a0, 1, p0, TRUE) +
    f$a0 * (dbinom(f$a1, 1, e1, TRUE) - dbinom(f$a1, 1, p1, TRUE)) - log(fitted(loss)[stays])
  w0 <- exp(running(step))
  X <- model.matrix(full, f)
  H <- model.matrix(loss) * (last - risk$visit)
  Kc <- H[stays, ]
  Kc[f$visit < last, ] <- Kc[f$visit < last, ] - H[risk$visit > 0, ]
  K <- cbind(apply(cbind((f$a0 - e0) * X, f$a0 * (f$a1 - e1) * X), 2, running), Kc)
  l <- c(rep(0, 2 * ncol(X)), colSums(H[risk$visit == 0, ]))
  tilt <- function(lambda) w0 * exp(drop(K %*% lambda))
  root <- nleqslv(rep(0, ncol(K)), function(x) drop(crossprod(K, tilt(x))) - l,
                  function(x) crossprod(K * sqrt(tilt(x))), method = "Newton")
  f$w <- tilt(root$x)
  coef(lm(y ~ c1 + c2, f, weights = w))
}

fit_s <- system.time({ d <- prepare(d); estimate <- analyse(d) })[["elapsed"]]
rows <- split(seq_len(nrow(d)), d$id)
set.seed(1)
boot_s <- system.time(
  draws <- parallel::mclapply(seq_len(reps), function(b) {
    analyse(d[unlist(sample(rows, replace = TRUE), use.names = FALSE), ])
  }, mc.cores = cores)
)[["elapsed"]]
se <- if (reps > 1) apply(do.call(rbind, draws), 2, sd) else numeric()
cat(sprintf('{"estimate": [%s], "se": [%s], "fit_seconds": %.3f, "bootstrap_seconds": %.3f}\n',
            toString(sprintf("%.8f", estimate)), toString(sprintf("%.4f", se)), fit_s, boot_s))
