# Writes penalties.json: glmnet's fits to the untied times of cohort.csv. Run from this folder.
library(glmnet)
library(survival)

d <- read.csv("cohort.csv")
x <- with(d, cbind(x, z, a, g == "q", g == "r", x * z))
tight <- list(family = "cox", thresh = 1e-26, maxit = 1e7)
glmnet.control(epsnr = 1e-15, mxitnr = 1000)

one <- function(strength, l1, keep = FALSE, weights = FALSE, entry = FALSE, offset = FALSE) {
  y <- with(d, Surv(time, event == 1))
  if (entry) y <- stratifySurv(with(d, Surv(entry, time, event == 1)), d$centre)
  # glmnet rescales these factors to a mean of 1, which the smaller lambda undoes.
  factors <- c(1, 1, 1, !keep, !keep, 1)
  fit <- do.call(glmnet, c(tight, list(
    x, y, alpha = l1, lambda = strength * mean(factors), penalty.factor = factors,
    weights = if (weights) d$w, offset = if (offset) d$k / 4
  )))
  list(strength = strength, l1 = l1, keep = keep, weights = weights, entry = entry,
       offset = offset, coef = as.numeric(coef(fit)))
}
fits <- list(
  one(0.05, 1), one(0.01, 1), one(0.08, 0.5), one(0.2, 0), one(0.05, 1, keep = TRUE),
  one(0.05, 0.7, weights = TRUE), one(0.03, 1, offset = TRUE), one(0.03, 0.9, entry = TRUE)
)

# 120 columns for 80 rows. Both languages compute them, so that they need no file.
few <- d[1:80, ]
wide <- cbind(few$x, sin(outer(1:80, 1:119, function(i, j) i * j + i^2 / j)))
wide_fit <- do.call(glmnet, c(tight, list(wide, with(few, Surv(time, event == 1)), lambda = 0.06)))

# Each centre is a fold, as it is in jaxcr with as many folds as clusters.
y <- with(d, Surv(time, event == 1))
cv <- do.call(cv.glmnet, c(tight, list(x, y, foldid = d$centre, lambda = {
  glmnet(x, y, family = "cox")$lambda[1] * 1e-4^(0:39 / 99)
})))

jsonlite::write_json(
  list(
    glmnet = as.character(packageVersion("glmnet")), fits = fits, wide = as.numeric(coef(wide_fit)),
    cv = list(strength = cv$lambda, deviance = cv$cvm, error = cv$cvsd, chosen = cv$lambda.min)
  ),
  "penalties.json", digits = 13, auto_unbox = TRUE
)
