# Makes van_geloven.json, from the data of van Geloven et al. (2022), which the project may not hold:
# cd tests/reference && JAXCR_STUDY_DATA=folder Rscript van_geloven.R
suppressMessages({library(riskRegression); library(rms); library(prodlim); library(cmprsk); library(jsonlite)})
cohort <- function(name) subset(readRDS(file.path(Sys.getenv("JAXCR_STUDY_DATA"), "validation", name)), select = -status)
development <- cohort("rdata.rds")
validation <- cohort("vdata.rds")
pseudo <- jackknife(prodlim(Hist(time, status_num) ~ 1, validation), times = 5, cause = 1)[, 1]

# The last coefficient, and limits from the sandwich with the expected information, as in a GEE.
least_squares <- function(design, z) {
  fit <- glm(pseudo ~ design - 1 + offset(z), quasi("cloglog"), start = 0 * design[1, ], epsilon = 1e-14)
  slopes <- design * exp(fit$linear.predictors - exp(fit$linear.predictors))
  influence <- (slopes * (pseudo - fitted(fit))) %*% solve(crossprod(slopes))
  unname(tail(coef(fit), 1) + c(0, -1, 1) * qnorm(0.975) * sqrt(sum(influence[, ncol(design)]^2)))
}
judged <- function(fitter) {
  fit <- CSC(Hist(time, status_num) ~ age + size + ncat + hr_status, development, fitter = fitter)
  risk <- c(predictRisk(fit, validation, times = 5, cause = 1))
  z <- log(-log(1 - risk))
  basis <- splines::ns(z, 6)
  curve <- predict(crr(validation$time, validation$status_num, basis, gtol = 1e-13), basis)
  distance <- abs(curve[sum(curve[, 1] <= 5), -1] - risk)
  list(highest = max(risk), intercept = least_squares(matrix(1, length(z)), z),
       slope = 1 + least_squares(cbind(1, z), z),
       distances = unname(c(mean(distance), quantile(distance, c(0.5, 0.9, 1)))),
       drift = unname(sapply(fit$models, function(x) cox.zph(x, "identity")$table["GLOBAL", "chisq"])))
}
write_json(list(coxph = judged("coxph"), cph = judged("cph")), "van_geloven.json", digits = 8)
