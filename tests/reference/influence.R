# Makes influence.json: cd tests/reference && Rscript influence.R
suppressMessages({library(survival); library(jsonlite)})
d <- read.csv("cohort.csv")
d$site <- d$pair %% 8
fit <- coxph(Surv(months, event == 1) ~ x + a, d, weights = w, cluster = site)
curve <- survfit(Surv(months, factor(event, 0:3)) ~ 1, d)
risks <- matrix(aperm(residuals(curve, times = c(6, 12))[, -1, ], c(1, 3, 2)), nrow(d))
write_json(list(
  by_site = unname(rowsum(residuals(fit, "dfbeta"), d$site)),
  of_risks = risks[1:12, ],
  risks_vcov = crossprod(risks)
), "influence.json", digits = 12)
