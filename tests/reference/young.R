# Young et al.'s (2020) risk ratios of death from prostate cancer, on the men who had placebo or
# 5.0 mg. It fits their pooled logistic models, and then Cox models, and writes young.json.
# prostate.csv must be in the folder that JAXCR_STUDY_DATA names.
library(survival)

men <- read.csv(file.path(Sys.getenv("JAXCR_STUDY_DATA"), "prostate.csv"))
men <- with(subset(men, rx %in% c("placebo", "5.0 mg estrogen")), data.frame(
  patno, dtime, hx, des = +(rx != "placebo"), active = pf == "normal activity", anaemic = hg < 12,
  older = factor(findInterval(age, c(60, 75))),
  end = ifelse(status == "alive", "censored", ifelse(status == "dead - prostatic ca", "prostate", "other"))
))
months <- 0:59
grid <- merge(men, data.frame(k = months))
grid <- grid[order(grid$patno, grid$k), ]
# Within a month, censoring comes first, and then other deaths.
rows <- transform(subset(grid, k <= dtime), now = ifelse(k == dtime, end, "none"))
uncensored <- subset(rows, now != "censored")
at_risk <- subset(uncensored, now != "other")

constant <- glm(now == "prostate" ~ poly(k, 3) + des + active + older + hx + anaemic, binomial, at_risk)
quadratic <- update(constant, . ~ . + I(des * k) + I(des * k^2))
other <- glm(now == "other" ~ poly(k, 2) + des + active + older + hx + anaemic, binomial, uncensored)
censored <- glm(now == "censored" ~ des + active + older + hx, binomial, subset(rows, k > 50))

staying <- function(hazard) ave(1 - hazard, uncensored$patno, FUN = cumprod)
followed <- staying((uncensored$k > 50) * predict(censored, uncensored, type = "response"))
ratio <- function(risk) risk(1) / risk(0)
share <- function(a, weight, what, among = TRUE) with(uncensored, {
  weight <- weight * (des == a) * among
  tapply(weight * (now == what), k, sum) / tapply(weight, k, sum)
})
standardized <- function(fit) ratio(function(a) {
  1 - mean(tapply(1 - predict(fit, transform(grid, des = a), type = "response"), grid$patno, prod))
})
logistic <- list(
  total = ratio(function(a) {
    first <- share(a, 1 / followed, "prostate"); second <- share(a, 1 / followed, "other")
    sum(first * head(cumprod(c(1, 1 - first - second)), -1))
  }),
  weighted = ratio(function(a) {
    1 - prod(1 - share(a, 1 / followed / staying(fitted(other)), "prostate", uncensored$now != "other"))
  }),
  g_formula = standardized(quadratic),
  constant = standardized(constant)
)

men$time <- men$dtime + c(censored = 0.5, other = 0.75, prostate = 1)[men$end]
cox_ratio <- function(treatment) {
  formula <- reformulate(c(treatment, "active + older + hx + anaemic"), quote(Surv(time, end == "prostate" & time <= 60)))
  fit <- coxph(formula, men)
  ratio(function(a) 1 - mean(summary(survfit(fit, transform(men, des = a)), times = 60)$surv))
}
cox <- list(constant = cox_ratio("des"), stratified = cox_ratio("strata(des)"))
jsonlite::write_json(list(logistic = logistic, cox = cox), "young.json", digits = 8, auto_unbox = TRUE)
