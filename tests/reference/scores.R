# Makes scores.json, from riskRegression::Score: cd tests/reference && Rscript scores.R
suppressMessages({library(riskRegression); library(prodlim); library(survival); library(jsonlite)})
d <- read.csv("cohort.csv")
# The error of the AUC in riskRegression 2022.11.28 knows only cause 2 as competing.
d$event <- pmin(d$event, 2)
times <- c(0.3, 1, 2)
risks <- list(
  full = outer(plogis(-0.5 + 0.6 * d$x - 0.5 * d$a), 1 - exp(-times)),
  coarse = outer(0.4 + 0.2 * (d$x > 0), 1 - exp(-times))
)
scored <- function(formula, ...) {
  s <- Score(risks, formula, d, times = times, cause = 1, summary = "ipa", ...)
  list(brier = s$Brier$score[model != "Null model"], auc = s$AUC$score,
       brier_contrast = s$Brier$contrasts[reference == "full"], auc_contrast = s$AUC$contrasts)
}
concordance <- pec::cindex(list(risks$full), Hist(time, event) ~ x + z, d, eval.times = times, cause = 1,
                           cens.model = "cox", verbose = FALSE)$AppCindex[[1]]
write_json(
  list(km = scored(Hist(time, event) ~ 1), cox = scored(Hist(time, event) ~ x + a, cens.model = "cox"),
       concordance = concordance),
  "scores.json", digits = 12, dataframe = "columns"
)
