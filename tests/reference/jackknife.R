# Makes jackknife.json, by refitting without each cluster: cd tests/reference && Rscript jackknife.R
suppressMessages({library(survival); library(cmprsk); library(jsonlite)})
d <- read.csv("cohort.csv")
d$site <- d$pair %% 8
jackknife <- function(statistic, back = identity) {
  whole <- statistic(d)
  without <- sapply(0:7, function(k) statistic(d[d$site != k, ]))
  error <- sqrt(7 / 8 * rowSums((without - whole)^2))
  reach <- qt(0.975, 7) * error
  lapply(list(estimate = back(whole), conf_low = back(whole - reach), conf_high = back(whole + reach),
              p_value = 2 * pt(-abs(whole / error), 7)), unname)
}
write_json(list(
  cox = jackknife(function(d) coef(coxph(Surv(months, event == 1) ~ x + a, d))),
  weighted_cox = jackknife(function(d) coef(coxph(
    Surv(entry_months, months, event == 1) ~ x + a + strata(centre), d, weights = w))),
  fine_gray = jackknife(function(d) crr(d$months, d$event, cbind(d$x, d$a), gtol = 1e-13)$coef),
  cuminc = jackknife(function(d) {
    risks <- summary(survfit(Surv(months, factor(event, 0:3)) ~ 1, d), times = c(6, 12))$pstate[, -1]
    -log(-log(c(risks)))
  }, function(x) exp(-exp(-x)))[1:3]
), "jackknife.json", digits = 12)
