# Writes R's pseudo-values, direct regressions, doubly robust risks and pooled fits on cohort.csv to
# effects.json. It needs survival, prodlim, mets, riskRegression, mice and jsonlite.
suppressMessages({ library(survival); library(prodlim); library(mets); library(riskRegression) })

d <- read.csv("cohort.csv")
numbers <- function(x) I(as.vector(unname(x)))
times <- c(0.3, 1, 2)

pseudo <- numbers(t(jackknife(prodlim(Hist(time, event) ~ 1, d), times = times, cause = 1)[1:40, ]))

direct <- function(formula, ...) {
  fit <- binreg(formula, d, cause = 1, time = 1, ...)
  risks <- predict(fit, data.frame(x = c(-1, 0.5), a = c(0, 1), pair = 1:2))
  list(coef = numbers(fit$coef), se = numbers(fit$se.coef), risk = numbers(risks$pred), risk_se = numbers(risks$se))
}
regressions <- list(
  plain = direct(Event(time, event) ~ x + a),
  groups = direct(Event(time, event) ~ x + a, cens.model = ~ strata(a)),
  cluster = direct(Event(time, event) ~ x + a + cluster(pair))
)

arms <- transform(d, a = factor(a))
augmented <- function(censoring) {
  fit <- ate(event = CSC(Hist(time, event) ~ x + a, arms), treatment = glm(a ~ x + z, binomial, arms),
             censor = coxph(censoring, arms, x = TRUE, y = TRUE), data = arms, times = times, cause = 1,
             estimator = "AIPTW", verbose = FALSE)
  risks <- fit$meanRisk[order(fit$meanRisk$treatment, fit$meanRisk$time), ]
  list(risk = numbers(risks$estimate), se = numbers(risks$se), difference_se = numbers(fit$diffRisk$se))
}
robust <- list(groups = augmented(Surv(time, event == 0) ~ strata(a)), cox = augmented(Surv(time, event == 0) ~ z + a))

# In table k, the first 90 values of x are those of z from row 30·k on.
fits <- lapply(1:5, function(k) {
  d$x[1:90] <- d$z[30 * k + 1:90]
  coxph(Surv(time, event == 1) ~ x + a, d, control = coxph.control(eps = 1e-12, toler.chol = 1e-14))
})
pooled <- function(...) {
  result <- mice::pool(mice::as.mira(fits), ...)
  table <- summary(result, conf.int = TRUE)
  lapply(list(estimate = table$estimate, std_error = table$std.error, conf_low = table[["2.5 %"]],
              conf_high = table[["97.5 %"]], p_value = table$p.value, df = table$df,
              missing_information = result$pooled$fmi), numbers)
}

packages <- c("prodlim", "mets", "riskRegression", "mice")
jsonlite::write_json(list(
  versions = as.list(sapply(packages, function(x) as.character(packageVersion(x)))),
  pseudo_values = pseudo, binreg = regressions, ate = robust,
  pool = list(default = pooled(), small = pooled(dfcom = 12))
), "effects.json", digits = 11, auto_unbox = TRUE)
