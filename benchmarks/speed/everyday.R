# The analysis of everyday.py. Its argument is the path of mgus2.csv.
suppressMessages(for (p in c("survival", "cmprsk", "riskRegression", "prodlim")) library(p, character.only = TRUE))
d <- read.csv(commandArgs(TRUE)[1])
d$sex <- factor(d$sex); d$state <- factor(d$event, c("censored", "death", "progression")); d$code <- as.integer(d$state) - 1
new <- data.frame(age = c(60, 80), sex = factor(c("F", "M"))); x <- cbind(d$age, d$sex == "M")

curves <- summary(survfit(Surv(time, state) ~ sex, d), times = c(60, 120)); tests <- cuminc(d$time, d$code, d$sex)$Tests
both <- CSC(Hist(time, code) ~ age + sex, data = d)
wider <- gray <- NULL
for (k in 1:2) {
  cox.zph(coxph(Surv(time, code == k) ~ age + sex, d)); wider <- c(wider, coef(coxph(Surv(time, code == k) ~ age + sex + dxyr, d)))
  predict(both, newdata = new, times = c(60, 120), cause = k, se = TRUE)
  fit <- crr(d$time, d$code, x, failcode = k); gray <- c(gray, fit$coef)
  predict(fit, cbind(c(60, 80), 0:1)); crr(d$time, d$code, cbind(x, d$dxyr), failcode = k)
  ate(both, treatment = "sex", data = d, times = 120, cause = k, verbose = FALSE)
}
p <- fitted(glm(sex ~ age + dxyr, binomial, d))
weighted <- summary(survfit(Surv(time, state) ~ sex, d, weights = ifelse(d$sex == "M", 1 / p, 1 / (1 - p))), times = 120)
cat(format(c(tests[, 1], wider, gray, diff(weighted$pstate[, 2:3])), digits = 12))
