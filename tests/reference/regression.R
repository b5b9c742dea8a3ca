# Tests, contrasts and descriptions of cohort.csv. Run from this folder: Rscript regression.R
suppressMessages({library(survival); library(splines); library(car); library(jsonlite)})
d <- read.csv("cohort.csv")
d$site <- factor(d$centre)
new <- data.frame(x = c(-1, 0.5, 1.5), a = c(0, 1, 1), centre = sort(unique(d$centre))[c(1, 2, 1)])
new$site <- factor(new$centre, levels(d$site))
rows <- c(1:12, 295:300)
exact <- coxph.control(eps = 1e-13, toler.chol = 1e-14, iter.max = 100)

summarise <- function(fit) list(
  global = unname(fit$wald.test),
  predictor = unname(predict(fit, type = "lp")[rows]),
  # Without se.fit, R centres an offset for the fit's rows but not for new ones.
  new_predictor = unname(predict(fit, new, type = "lp", se.fit = TRUE)$fit),
  dfbeta = unname(residuals(fit, "dfbeta")[rows, ])
)
plain <- coxph(Surv(months, event == 1) ~ x + a, d, control = exact)
fits <- list(
  plain = plain,
  strata = update(plain, . ~ . + strata(centre)),
  weights = update(plain, weights = w, robust = TRUE),
  offset = update(plain, . ~ . + offset(0.3 * centre))
)

small <- coxph(Surv(months, event == 1) ~ x, d, control = exact)
large <- coxph(Surv(months, event == 1) ~ ns(x, 3) + site, d, control = exact)
design <- model.matrix(large, data = new)
against <- sweep(design, 2, model.matrix(large, data = transform(new, x = 0, site = site[1]))[1, ])
splined <- list(
  wald = Anova(large, test.statistic = "Wald")$Chisq,
  global = unname(large$wald.test),
  aic = AIC(large),
  ratio = unlist(anova(small, large)[2, 2:4], use.names = FALSE),
  from_null = unname(summary(large)$logtest),
  contrast = unname(drop(against %*% coef(large))),
  contrast_error = unname(sqrt(diag(against %*% vcov(large) %*% t(against))))
)

quantiles <- quantile(
  survfit(Surv(time, event == 1) ~ a, d, conf.type = "log-log"), c(0.1, 0.25, 0.5, 0.99)
)
follow_up <- function(formula) unname(quantile(survfit(formula, d), 0.5)$quantile)
by_arm <- function(values, f) unname(sapply(split(values, d$a), f))
described <- list(
  quartiles = by_arm(d$x, function(x) quantile(x, c(0.5, 0.25, 0.75))),
  sd = by_arm(d$x, sd),
  follow_up = follow_up(Surv(months, event == 0) ~ a),
  late_follow_up = follow_up(Surv(entry, time, event == 0) ~ a),
  person_time = unname(c(pyears(Surv(entry, time, event == 1) ~ a, d, scale = 1)$pyears))
)

write_json(
  list(new = new[1:3], fits = lapply(fits, summarise), splined = splined,
       quantiles = lapply(quantiles, unname), described = described),
  "regression.json", digits = 12, auto_unbox = TRUE, na = "null"
)
