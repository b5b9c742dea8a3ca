# Makes rates.json: cd tests/reference && JAXCR_STUDY_DATA=FOLDER Rscript rates.R
# It needs survival, mets and jsonlite, and courses/affective.csv and courses/adam_adtte.rda.
suppressMessages({library(survival); library(mets); library(jsonlite)})
courses <- file.path(Sys.getenv("JAXCR_STUDY_DATA"), "courses")
at <- c(2, 5, 10, 20)

exact <- function(...) {
  test <- poisson.test(...)
  c(estimate = unname(test$estimate), conf_low = test$conf.int[1], conf_high = test$conf.int[2],
    p_value = unname(test$p.value))
}
rows <- function(x) as.data.frame(do.call(rbind, unname(x)))

# Rates by a, cause and period, on the cohort's tied months with delayed entry.
d <- subset(read.csv("cohort.csv"), select = -k)
d$ended <- d$event > 0
pieces <- survSplit(Surv(entry_months, months, ended) ~ ., d, cut = c(3, 9), episode = "period")
cells <- expand.grid(period = 1:3, cause = 1:3, a = 0:1)
own <- function(k) transform(subset(pieces, a == cells$a[k] & period == cells$period[k]),
                             y = ended * (event == cells$cause[k]), span = months - entry_months)
events <- sapply(1:18, function(k) sum(own(k)$y))
time <- sapply(1:18, function(k) sum(own(k)$span))
robust <- function(k) {
  fit <- glm(y ~ offset(log(span)), quasipoisson, own(k), weights = w, epsilon = 1e-13)
  scores <- rowsum(own(k)$w * residuals(fit, "response"), own(k)$pair)
  c(estimate = exp(unname(coef(fit))), log_error = sqrt(sum(scores^2)) / sum(own(k)$w * fitted(fit)))
}
cohort <- list(
  rates = cbind(rows(Map(exact, events, time))[1:3], events, person_time = time),
  ratios = rows(lapply(1:9, function(k) exact(events[c(k + 9, k)], time[c(k + 9, k)]))),
  robust = rows(lapply(1:18, robust))
)

# Mean counts. On tied times, survival's two curves give the formula of Ghosh and Lin.
d <- read.csv(file.path(courses, "affective.csv"))
by_group <- function(d, f) do.call(rbind, lapply(unname(split(d, d$bipolar)), f))
mean_at <- function(d, w) {
  alive <- survfit(Surv(start, stop, event == "death") ~ 1, d, weights = w, robust = FALSE)
  hazard <- survfit(Surv(start, stop, event == "episode") ~ 1, d, weights = w, robust = FALSE)
  steps <- head(c(1, alive$surv), -1) * diff(c(0, hazard$cumhaz))
  sapply(at, function(t) sum(steps[hazard$time <= t]))
}
tied <- by_group(d, function(d) {
  slopes <- sapply(unique(d$id), function(i)
    (mean_at(d, 1 + 1e-5 * (d$id == i)) - mean_at(d, 1 - 1e-5 * (d$id == i))) / 2e-5)
  data.frame(estimate = mean_at(d, rep(1, nrow(d))), std_error = sqrt(rowSums(slopes^2)))
})
nelson_aalen <- by_group(d, function(d) {
  fit <- summary(survfit(Surv(start, stop, event == "episode") ~ 1, d, id = id, robust = TRUE), at)
  data.frame(estimate = fit$cumhaz, std_error = fit$std.chaz)
})
# mets breaks ties at random, so each subject's times are first stretched a little.
d <- transform(d, start = start * (1 + id / 1e5), stop = stop * (1 + id / 1e5),
               status = match(event, c("episode", "death"), 0))
untied <- by_group(d, function(d) {
  fit <- recurrentMarginal(Event(start, stop, status) ~ cluster(id), d, cause = 1, death.code = 2)
  step <- findInterval(at, fit$times)
  data.frame(estimate = fit$mu[step], std_error = fit$se.mu[step])
})

# The safety table. CNSR is 1 for censored, and rates are per 100 person-years.
load(file.path(courses, "adam_adtte.rda"))
d <- transform(as.data.frame(adam_adtte), event = 1 - CNSR)
curves <- survfit(Surv(AVAL, event) ~ TRTA, d, conf.type = "log-log")
risks <- summary(curves, 84)
means <- summary(curves, rmean = 84)$table[, c("rmean", "se(rmean)")]
events <- tapply(d$event, d$TRTA, sum)
time <- tapply(d$AVAL, d$TRTA, sum) / 36525
against <- function(x, error) data.frame(estimate = x[-1] - x[1],
                                         std_error = sqrt(error[-1]^2 + error[1]^2), row.names = NULL)
ratios <- function(formula) unname(exp(coef(coxph(formula, d))))
safety <- list(
  risks = data.frame(estimate = 1 - risks$surv, conf_low = 1 - risks$upper, conf_high = 1 - risks$lower),
  survival = against(risks$surv, risks$std.err),
  time_free = against(means[, 1], means[, 2]),
  rates = rows(Map(exact, events, time))[1:3],
  rate_ratios = rows(lapply(2:3, function(k) exact(events[c(k, 1)], time[c(k, 1)]))),
  unadjusted = c(ratios(Surv(AVAL, event) ~ TRTA), ratios(Surv(AVAL, event) ~ AGE),
                 ratios(Surv(AVAL, event) ~ SEX)),
  adjusted = ratios(Surv(AVAL, event) ~ TRTA + AGE + SEX)
)

write_json(list(cohort = cohort, safety = safety,
                affective = list(times = at, tied = tied, nelson_aalen = nelson_aalen, untied = untied)),
           "rates.json", digits = I(12), dataframe = "columns")
