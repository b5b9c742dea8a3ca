# Makes constraints.json: cd tests/reference && Rscript constraints.R
suppressMessages({library(survival); library(mstate); library(flexsurv); library(jsonlite)})
control <- coxph.control(eps = 1e-11)
plain <- function(x) unname(drop(x))

# Lunn and McNeil's stacked rows: x is common to the three causes, and a to the last two.
cohort <- read.csv("cohort.csv")
stacked <- do.call(rbind, lapply(1:3, function(j) {
  transform(cohort, row = seq_along(x), cause = j, status = event == j, a1 = a * (j == 1), a23 = a * (j > 1))
}))
summary_of <- function(fit) list(coef = plain(coef(fit)), vcov = unname(vcov(fit)), loglik = fit$loglik[2])
joined <- coxph(Surv(months, status) ~ x + a1 + a23 + strata(cause), stacked, control = control)
free <- coxph(Surv(months, status) ~ (x + a):strata(cause) + strata(cause), stacked, control = control)
late <- coxph(Surv(entry_months, months, status) ~ x + a1 + a23 + strata(cause, centre), stacked,
              weights = w, cluster = pair, control = control)
# The score test for adding x, times time less its mean over the events, to the second cause.
middle <- mean(cohort$months[cohort$event == 2])
drift <- suppressWarnings(coxph(
  Surv(months, status) ~ x + a1 + a23 + tt(x * (cause == 2)) + strata(cause), stacked,
  tt = function(x, t, ...) x * (t - middle), init = c(coef(joined), 0), iter.max = 0))
second <- which(stacked$cause == 2)[1:8]
cox <- list(
  plain = summary_of(joined), late = summary_of(late), free_loglik = free$loglik[2], drift = drift$score,
  martingale = plain(residuals(joined)[second]), score = unname(residuals(joined, "score")[second, c(1, 3)]),
  dfbeta = unname(residuals(joined, "dfbeta", collapse = stacked$row)[1:8, c(1, 3)]))

# Illness, recovery and death in mstate: x is common to the two deaths.
recovery <- read.csv("recovery.csv")
states <- c("healthy", "ill", "dead")
chart <- transMat(list(c(2, 3), c(1, 3), c()), states)
moves <- to.trans2(chart)
expanded <- function(d) {
  for (k in 1:4) d[[paste0("a", k)]] <- d$a * (d$trans == k)
  transform(d, x1 = x * (trans == 1), x3 = x * (trans == 3), x24 = x * (trans %in% c(2, 4)))
}
long <- expanded(do.call(rbind, lapply(1:4, function(k) {
  transform(subset(recovery, state == states[moves$from[k]]), trans = k, status = event == states[moves$to[k]])
})))
right <- Surv(start, stop, status) ~ x1 + x24 + x3 + a1 + a2 + a3 + a4 + strata(trans)
fit <- coxph(right, long, ties = "breslow", control = control)
hazards <- msfit(fit, expanded(data.frame(x = 0.5, a = 1, trans = 1:4, strata = 1:4)), trans = chart)$Haz
multistate <- list(
  transitions = paste(moves$fromname, "\u2192", moves$toname), coef = plain(coef(fit)),
  std_error = plain(sqrt(diag(coxph(right, long, ties = "breslow", cluster = id, control = control)$var))),
  hazards = t(sapply(1:4, function(k) subset(hazards, trans == k & time %in% c(3, 12, 30))$Haz)))

# A mixture of a generalized gamma and a Weibull, in the order of jaxcr's twelve coefficients, by optim.
d <- read.csv("clustered.csv")
loglik <- function(b, offset = 0) {
  design <- cbind(1, d$x1, d$x3)
  share <- plogis(drop(design %*% b[6:8]))
  first <- list(d$time, drop(design %*% b[1:3]) + offset, exp(b[4]), b[5])
  second <- list(d$time, exp(-b[12]), exp(drop(design %*% b[9:11]) + offset))
  left <- (1 - share) * (1 - do.call(pgengamma, first)) + share * (1 - do.call(pweibull, second))
  sum(log(ifelse(d$event == 0, left, ifelse(d$event == 1, (1 - share) * do.call(dgengamma, first),
                                            share * do.call(dweibull, second)))))
}
maximum <- function(size, spread, prior = function(b) 0, offset = 0) {
  loss <- function(p) -loglik(spread(p), offset) - prior(spread(p))
  found <- optim(rep(0.1, size), loss, method = "BFGS", hessian = TRUE,
                 control = list(reltol = 1e-15, maxit = 2000, ndeps = rep(1e-4, size)))
  slopes <- apply(diag(size), 1, spread) - spread(numeric(size))
  list(coef = spread(found$par), loglik = loglik(spread(found$par), offset),
       std_error = sqrt(diag(slopes %*% solve(found$hessian, t(slopes)))))
}
mixture <- list(
  fixed = maximum(11, function(p) append(p, 0.5, 4)),
  # The first location's intercept and slope in x3 are fixed; x1 and the scale are common.
  common = maximum(8, function(p) c(0.2, p[1], -0.1, p[2:7], p[1], p[8], p[2])),
  prior = maximum(12, identity, function(b) dnorm(b[2] - b[10], 0, 0.1, TRUE) + dnorm(b[5], 1, 0.2, TRUE)),
  # Only the first cause's location has x3, and both have an offset.
  offset = maximum(11, function(p) append(p, 0, 10), offset = 0.3 * d$x2))

# Weibull hazards on the stacked rows, with one scale. Then a spline whose effect of x is fixed.
tight <- survreg.control(rel.tolerance = 1e-13)
weibull <- survreg(Surv(time, status) ~ 0 + factor(cause) + x + a1 + a23, stacked, control = tight)
ridged <- survreg(Surv(time, event == 1) ~ ridge(x, a, theta = 25, scale = FALSE), cohort, control = tight)
spline <- flexsurvspline(Surv(time, event == 1) ~ x + a, data = cohort, k = 2, fixedpars = 5,
                         inits = c(-1, 1, 0, 0, 0.2, 0), control = list(reltol = 1e-15, ndeps = rep(1e-5, 5)))
parametric <- list(
  weibull = list(coef = c(plain(coef(weibull)), log(weibull$scale)), vcov = unname(weibull$var),
                 loglik = weibull$loglik[2]),
  ridged = list(coef = c(plain(coef(ridged)), log(ridged$scale)), std_error = sqrt(diag(unname(ridged$var))),
                loglik = ridged$loglik[2]),
  spline = list(coef = plain(spline$res[, "est"]), std_error = plain(sqrt(diag(spline$cov))), aic = spline$AIC))

write_json(list(cox = cox, multistate = multistate, mixture = mixture, parametric = parametric),
           "constraints.json", digits = 10, auto_unbox = TRUE)
