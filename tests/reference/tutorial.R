# The analysis of docs/tutorial.md. Run it in this folder: Rscript tutorial.R
library(survival)
library(splines)

data <- mgus2
data$years <- data$ptime / 12
data$event <- factor(ifelse(data$pstat == 1, 2, data$death), 0:2, c("censored", "death", "progression"))
data$spike <- cut(data$mspike, c(0, 1, 1.5, Inf), right = FALSE)
complete <- data[!is.na(data$mspike), ]
causes <- c("death", "progression")
each_cause <- function(f) unname(unlist(lapply(causes, f)))
exact <- coxph.control(eps = 1e-11, iter.max = 50)

curves <- survfit(Surv(years, event) ~ sex, data)
at <- summary(curves, times = 20)
means <- matrix(summary(curves, rmean = 20)$table[, "rmean"], 2)

one_cause <- function(right, cause) {
  coxph(as.formula(sprintf("Surv(years, event == '%s') ~ %s", cause, right)), complete, control = exact, x = TRUE)
}
curved <- sapply(causes, function(cause) one_cause("ns(age, 3) + sex + spike", cause), simplify = FALSE)
wald <- function(fit, k) drop(coef(fit)[k] %*% solve(vcov(fit)[k, k], coef(fit)[k]))
basis <- ns(complete$age, 3)
older <- drop(predict(basis, 80) - predict(basis, 60))

complete[paste0("b", 1:3)] <- basis
both <- coxph(Surv(years, event) ~ b1 + b2 + b3 + sex + spike, complete, id = id, ties = "breslow", control = exact)
patients <- data.frame(age = c(60, 60, 80, 80), sex = c("F", "M"), spike = levels(data$spike)[2])
patients[paste0("b", 1:3)] <- predict(basis, patients$age)

# The multi-state fit has Breslow's ties. For Efron's, join the hazards of the single fits.
steps <- lapply(curved, function(fit) with(survfit(fit, patients), apply(rbind(0, cumhaz[time <= 20, ]), 2, diff)))
total <- steps[[1]] + steps[[2]]
leaving <- exp(total - apply(total, 2, cumsum)) * ifelse(total > 0, -expm1(-total) / total, 0)

x <- model.matrix(~ b1 + b2 + b3 + sex + spike, complete)[, -1]
fine_gray <- sapply(causes, simplify = FALSE, function(cause) {
  cmprsk::crr(complete$years, complete$event, x, failcode = cause, cencode = "censored", gtol = 1e-12, maxiter = 50)
})
new <- cbind(predict(basis, patients$age), patients$sex == "M", 1, 0)

periods <- function(cause) {
  complete$status <- complete$event == cause
  split <- survSplit(Surv(years, status) ~ age + sex + spike, complete, cut = c(1, 5), episode = "period")
  ages <- split$age * outer(split$period, 1:3, "==")
  coef(coxph(Surv(tstart, years, status) ~ ages + sex + spike, split, control = exact))
}

jsonlite::write_json(digits = 10, path = "tutorial.json", list(
  risks = c(t(at$pstate[, 2:3])),
  risk_errors = c(t(at$std.err[, 2:3])),
  time_free = means[, 1],
  time_lost = c(t(means[, 2:3])),
  gray = unname(cmprsk::cuminc(data$years, data$event, data$sex, cencode = "censored")$Tests[, "stat"]),
  straight = each_cause(function(cause) coef(one_cause("age + sex + mspike", cause))),
  cox = each_cause(function(cause) coef(curved[[cause]])),
  cox_errors = each_cause(function(cause) sqrt(diag(vcov(curved[[cause]])))),
  joint = each_cause(function(cause) sapply(list(1:3, 4, 5:6, 1:6), wald, fit = curved[[cause]])),
  likelihood_ratio = each_cause(function(cause) {
    2 * (curved[[cause]]$loglik[2] - one_cause("age + sex + spike", cause)$loglik[2])
  }),
  older = each_cause(function(cause) older %*% coef(curved[[cause]])[1:3]),
  proportional = each_cause(function(cause) cox.zph(curved[[cause]])$table[, "chisq"]),
  periods = each_cause(periods),
  predicted = c(t(sapply(steps, function(own) colSums(leaving * own)))),
  predicted_breslow = c(t(summary(survfit(both, patients), times = 20)$pstate[1, , 2:3])),
  fine_gray = each_cause(function(cause) fine_gray[[cause]]$coef),
  fine_gray_errors = each_cause(function(cause) sqrt(diag(fine_gray[[cause]]$var))),
  fine_gray_predicted = c(t(sapply(fine_gray, function(fit) {
    risks <- predict(fit, new)
    risks[findInterval(20, risks[, 1]), -1]
  })))
))
