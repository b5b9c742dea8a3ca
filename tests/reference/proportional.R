# Makes proportional.json: cd tests/reference && Rscript proportional.R
suppressMessages({library(survival); library(cmprsk); library(jsonlite)})
d <- read.csv("cohort.csv")
transforms <- c(km = "km", identity = "identity", log = "log", rank = "rank")
zph <- function(fit) lapply(transforms, function(x) unname(cox.zph(fit, x)$table[, "chisq"]))

# The robust score test of x·g(t) and a·g(t), from the score and sandwich of the larger model.
robust <- function(score, information, sandwich) {
  efficient <- cbind(-information[3:4, 1:2] %*% solve(information[1:2, 1:2]), diag(2))
  variance <- efficient %*% information %*% sandwich %*% information %*% t(efficient)
  unname(c(score[3:4]^2 / diag(variance), score[3:4] %*% solve(variance, score[3:4])))
}
km <- survfit(Surv(time, event == 1) ~ 1, d)
scales <- list(km = stepfun(km$time, 1 - c(1, km$surv), right = TRUE), identity = identity, log = log,
               rank = function(t) rank(d$time)[match(t, d$time)])
cox <- coxph(Surv(time, event == 1) ~ x + a, d, weights = w)
long <- survSplit(Surv(time, event == 1) ~ x + a + w + pair, d, cut = d$time[d$event == 1],
                  start = "from", end = "to", event = "case")
robust_cox <- lapply(scales, function(g) {
  long$g <- g(long$to)
  fit <- coxph(Surv(from, to, case) ~ x + a + I(x * g) + I(a * g), long, weights = w, cluster = pair,
               init = c(coef(cox), 0, 0), iter.max = 0, x = TRUE)
  robust(colSums(residuals(fit, "score", weighted = TRUE)), solve(fit$naive.var), fit$var)
})
design <- cbind(d$x, d$a)
beta <- crr(d$time, d$event, design, gtol = 1e-13)$coef
robust_fine_gray <- lapply(scales, function(g) {
  fit <- crr(d$time, d$event, design, design, function(t) cbind(g(t), g(t)), init = c(beta, 0, 0), maxiter = 0)
  robust(fit$score, fit$inf, fit$var)
})

# A quasi-likelihood whose variance is dμ/dη has the equation Σ x·(y − μ) = 0.
followed <- survfit(Surv(time, event == 0) ~ 1, d)
d$y <- (d$event == 1 & d$time <= 1) / stepfun(followed$time, c(1, followed$surv), right = TRUE)(pmin(d$time, 1))
family <- quasi("cloglog")
family$variance <- function(mu) -(1 - mu) * log(1 - mu)
direct <- glm(y ~ x + a, family, d, start = c(-1, 0, 0), epsilon = 1e-15, maxit = 100)

write_json(list(
  untied = zph(coxph(Surv(time, event == 1) ~ x + a, d)),
  tied = zph(coxph(Surv(entry_months, months, event == 1) ~ x + a + strata(centre), d, weights = w)),
  counted = zph(coxph(Surv(months, event == 1) ~ x + a, d[rep(seq_len(nrow(d)), d$k), ])),
  robust_cox = robust_cox, robust_fine_gray = robust_fine_gray, cloglog = unname(coef(direct))
), "proportional.json", digits = 12)
