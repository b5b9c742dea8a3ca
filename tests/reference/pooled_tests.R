# Writes pooled_tests.json: mice's D1 for the tables of effects.R. It needs mitml too.
library(survival)
d <- read.csv("cohort.csv")
fits <- function(right) mice::as.mira(lapply(1:5, function(k) {
  d$x[1:90] <- d$z[30 * k + 1:90]
  coxph(as.formula(paste("Surv(time, event == 1) ~", right)), d,
        control = coxph.control(eps = 1e-12, toler.chol = 1e-14))
}))
full <- fits("a + x + I(x^2) + factor(centre)")
null <- fits("a + factor(centre)")
named <- function(x) as.list(setNames(x[1, 1:4], c("statistic", "df", "df_denominator", "p_value")))
jsonlite::write_json(list(
  default = named(mice::D1(full, null)$result),
  small = named(mice::D1(full, null, dfcom = 30)$result),
  large = named(mitml::testModels(full$analyses, null$analyses, method = "D1")$test)
), "pooled_tests.json", digits = 11, auto_unbox = TRUE)
