# Makes calibration.json: cd tests/reference && Rscript calibration.R
suppressMessages({library(survival); library(cmprsk); library(jsonlite)})
d <- read.csv("cohort.csv")
judged <- function(risk, horizon) {
  z <- log(-log(1 - risk))
  y <- pseudo(survfit(Surv(time, factor(event, 0:3)) ~ 1, d), times = horizon)[, 2]
  least_squares <- function(formula, start) coef(glm(formula, quasi("cloglog"), start = start, epsilon = 1e-15, maxit = 100))
  basis <- splines::ns(z, 3)
  curve <- predict(crr(pmin(d$time, horizon), d$event * (d$time <= horizon), basis, gtol = 1e-13), basis)
  distance <- abs(curve[nrow(curve), -1] - risk)
  unname(c(least_squares(y ~ offset(z), 0), least_squares(y ~ z, c(0, 1))[2], mean(distance),
           quantile(distance, c(0.5, 0.9, 1))))
}
rules <- list(full = plogis(-0.5 + 0.6 * d$x - 0.5 * d$a), extreme = plogis(2 * d$x))
write_json(lapply(rules, function(x) sapply(c(1, 2), function(t) judged(x * (1 - exp(-t)), t))),
           "calibration.json", digits = 12)
