# Writes formulas.json: natural splines, and a Cox model with a spline and a chosen reference.
# Run it in this folder.
library(survival)
library(splines)

cohort <- read.csv("cohort.csv")
mgus <- transform(mgus2, time = ifelse(pstat == 1, ptime, futime), first = pstat == 0 & death == 1)
at <- c(-9, -1, 0, 0.3, 2, 14)
cohort$tied <- pmax(cohort$x, -0.3)
upper <- quantile(cohort$tied, c(0.5, 0.75))
basis <- function(spline) unname(predict(spline, at)[, , drop = FALSE])

fit <- coxph(Surv(time, first) ~ ns(age, 3) + relevel(sex, ref = "M"), mgus)
out <- list(
  at = at,
  bases = list(
    "ns(x)" = basis(ns(cohort$x)),
    "ns(x, 2)" = basis(ns(cohort$x, 2)),
    "ns(x, df=5)" = basis(ns(cohort$x, df = 5)),
    "ns(x, knots=[1, -0.5])" = basis(ns(cohort$x, knots = c(1, -0.5))),
    "ns(x, 3, boundary_knots=[-1, 1])" = basis(ns(cohort$x, 3, Boundary.knots = c(-1, 1))),
    "ns(tied, 4)" = basis(ns(cohort$tied, knots = c(-0.3 + (upper[1] + 0.3) / 8, upper)))
  ),
  death = unname(coef(fit))
)
jsonlite::write_json(out, "formulas.json", digits = 12)
