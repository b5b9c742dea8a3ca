# flexsurv's and rstpm2's fits to mgus2 and rotterdam, with and without delayed entry.
# Run `Rscript parametric.R` here. Each cause is fitted alone, as the other's censoring.
suppressMessages({library(flexsurv); library(rstpm2); library(jsonlite)})
read <- function(name) read.csv(file.path("../../jaxcr/datasets", paste0(name, ".csv")))
mgus2 <- with(read("mgus2"), data.frame(
  years = time / 12, age, cause = match(event, c("death", "progression"), 0), a = 1 * (sex == "M")))
rotterdam <- with(read("rotterdam"), data.frame(
  years = ifelse(recur == 0 & death == 1, dtime, rtime) / 365.25, age,
  cause = ifelse(recur == 1, 1, 2 * death), a = hormon))
new <- data.frame(x = c(-1, 0.5), a = 0:1)
times <- c(1, 5, 10)

# Every other row is seen only from its age's last digit times 0.2 years, if it lasts until then.
prepared <- function(d, is_late) {
  d$entry <- is_late * (seq_len(nrow(d)) %% 2) * (d$age %% 10) * 0.2 + 0
  transform(d[d$entry + 1e-9 < d$years, ], x = (age - 60) / 10)
}

# optim stops early, so Newton's method finishes on flexsurv's own log-likelihood.
polished <- function(fitter) {
  fit <- fitter(control = list(reltol = 1e-14, maxit = 5000))
  is_log <- sapply(fit$dlist$transforms, identical, log)
  natural <- function(p) replace(p, which(is_log), exp(p[which(is_log)]))
  at <- function(p) fitter(inits = natural(p), fixedpars = TRUE)
  loss <- function(p) -at(p)$loglik
  p <- fit$res.t[, "est"]
  hessian <- numDeriv::hessian(loss, p, method.args = list(d = 1e-3, eps = 1e-3, zero.tol = 1, r = 2))
  p <- p - solve(hessian, numDeriv::grad(loss, p, method.args = list(r = 2)))
  list(fit = at(p), coef = p, se = sqrt(diag(solve(hessian))))
}

by_flexsurv <- function(d, dist, varying = FALSE) {
  found <- lapply(1:2, function(j) {
    d$status <- 1 * (d$cause == j)
    f <- Surv(entry, years, status) ~ x + a
    anc <- if (varying) list(gamma1 = ~a, gamma2 = ~a)
    polished(function(...) {
      if (dist == "spline") flexsurvspline(f, data = d, k = 2 - varying, anc = anc, hessian = FALSE, ...)
      else flexsurvreg(f, data = d, dist = dist, hessian = FALSE, ...)
    })
  })
  curve <- function(j, row, t, type) {
    s <- summary(found[[j]]$fit, new[row, ], type = type, t = t, ci = FALSE)[[1]]
    s$est[match(t, s$time)]
  }
  risk <- function(j, row, t) integrate(function(u) {
    curve(j, row, exp(u), "hazard") * exp(u - curve(1, row, exp(u), "cumhaz") - curve(2, row, exp(u), "cumhaz"))
  }, -40, log(t), rel.tol = 1e-9)$value
  cells <- expand.grid(t = times, j = 1:2, row = 1:2)
  list(dist = dist, varying = varying, loglik = sum(sapply(found, function(x) x$fit$loglik)),
       coef = lapply(found, function(x) as.list(x$coef)), se = lapply(found, function(x) unname(x$se)),
       hazard = mapply(curve, cells$j, cells$row, cells$t, "hazard"),
       cif = mapply(risk, cells$j, cells$row, cells$t))
}

# rstpm2's spline has another basis, so only the terms' coefficients compare.
by_rstpm2 <- function(d) {
  fits <- lapply(1:2, function(j) {
    d$status <- 1 * (d$cause == j)
    stpm2(Surv(entry, years, status) ~ x + a, data = d, df = 3,
          control = list(reltol.search = 1e-15, reltol.final = 1e-15))
  })
  cells <- expand.grid(t = times, j = 1:2, row = 1:2)
  list(loglik = -sum(sapply(fits, function(x) x@min)),
       coef = c(sapply(fits, function(x) x@coef[c("x", "a")])),
       se = c(sapply(fits, function(x) sqrt(diag(x@vcov))[c("x", "a")])),
       cumulative_hazard = mapply(function(j, row, t) {
         unname(predict(fits[[j]], transform(new[row, ], years = t), type = "cumhaz"))[1]
       }, cells$j, cells$row, cells$t))
}

one <- function(cohort, is_late, dists) {
  d <- prepared(get(cohort), is_late)
  fits <- function() lapply(dists, function(x) by_flexsurv(d, sub("varying", "spline", x), x == "varying"))
  list(cohort = cohort, is_late = is_late, rstpm2 = by_rstpm2(d), flexsurv = fits())
}
cases <- list(one("mgus2", FALSE, "spline"),
              one("mgus2", TRUE, c("spline", "gengamma", "gompertz", "weibull", "llogis")),
              one("rotterdam", FALSE, "spline"),
              one("rotterdam", TRUE, c("spline", "varying", "lnorm")))
versions <- sapply(c("flexsurv", "rstpm2"), function(x) as.character(packageVersion(x)), simplify = FALSE)
write_json(list(versions = versions, cases = cases), "parametric.json", digits = 11, auto_unbox = TRUE)
