# Simulates cohort.csv and writes R's results on it to from_r.json.
suppressMessages({ library(survival); library(cmprsk); library(prodlim); library(riskRegression) })

set.seed(20)
n <- 300
d <- data.frame(x = round(rnorm(n), 4), z = round(rnorm(n), 4))
d$a <- rbinom(n, 1, plogis(0.6 * d$x - 0.4 * d$z))
d$g <- sample(c("p", "q", "r"), n, TRUE)
d$centre <- sample(1:3, n, TRUE)
d$pair <- sample(rep(1:(n / 2), 2))
d$w <- round(runif(n, 0.4, 2.5), 3)
d$k <- sample(1:3, n, TRUE)
latent <- cbind(rexp(n, 0.25 * exp(0.4 * d$z)), rexp(n, 0.45 * exp(0.5 * d$x - 0.4 * d$a)),
                rexp(n, 0.3 * exp(0.4 * d$a)), rexp(n, 0.15))
d$time <- round(apply(latent, 1, min) + 0.001, 7)
d$event <- apply(latent, 1, which.min) - 1
d$entry <- round(ifelse(runif(n) < 0.5, 0, d$time * runif(n, 0, 0.8)), 7)
d$months <- ceiling(d$time * 6)
d$entry_months <- floor(d$entry * 6)
write.csv(d, "cohort.csv", row.names = FALSE, quote = FALSE)

exact <- coxph.control(eps = 1e-12, toler.chol = 1e-14, iter.max = 50)
new <- data.frame(x = c(-1, 0.5), a = c(0, 1), centre = c(2, 2))
asked <- list(time = c(0.3, 1, 2), months = c(2, 6, 12))
rows <- c(1:12, 295:300)
numbers <- function(x) I(as.vector(unname(x)))
by_row <- function(x) numbers(t(x))
cases <- function(grid, result) lapply(seq_len(nrow(grid)), function(i) c(as.list(grid[i, , drop = FALSE]), result(grid[i, , drop = FALSE])))
options <- function(...) expand.grid(time = c("time", "months"), ..., stringsAsFactors = FALSE)
both <- c(FALSE, TRUE)
outcome <- function(o, event) {
  entry <- if (isTRUE(o$entry)) c(time = "entry, ", months = "entry_months, ")[[o$time]] else ""
  sprintf("Surv(%s%s, %s)", entry, o$time, event)
}
summarise <- function(fit) list(coef = numbers(fit$coef), se = numbers(sqrt(diag(fit$var))))
out <- list(versions = sapply(c("survival", "cmprsk", "riskRegression"), function(p) as.character(packageVersion(p)), simplify = FALSE))

cox <- function(o, event = "event == 1", terms = "x + a", data = d, ...) {
  formula <- as.formula(paste(outcome(o, event), "~", terms, if (isTRUE(o$strata)) "+ strata(centre)"))
  arguments <- list(formula, data = data, ties = o$ties, control = exact, model = !grepl("tt", terms), ...)
  if (isTRUE(o$weights)) arguments <- c(arguments, list(weights = data$w, robust = TRUE))
  if (isTRUE(o$cluster)) arguments$cluster <- data$pair
  else if (isTRUE(o$weights)) arguments$cluster <- data$row
  do.call(coxph, arguments)
}
d$row <- seq_len(n)

out$cox <- cases(options(ties = c("efron", "breslow"), entry = both, strata = both, weights = both, cluster = both), function(o) {
  fit <- cox(o)
  c(summarise(fit), list(loglik = fit$loglik[2]))
})

out$cox_diagnostics <- cases(options(ties = "efron", entry = both, strata = both, weights = both), function(o) {
  fit <- cox(o)
  schoenfeld <- residuals(fit, "schoenfeld")
  curves <- survfit(fit, new, se.fit = FALSE)
  list(zph = numbers(cox.zph(fit)$table[, "chisq"]),
       martingale = numbers(residuals(fit, "martingale")[rows]),
       score = by_row(residuals(fit, "score")[rows, ]),
       schoenfeld_sorted = by_row(apply(schoenfeld, 2, sort)[1:12, ]),
       cumulative_hazard = numbers(sapply(1:2, function(i) summary(curves[i], asked[[o$time]])$cumhaz)))
})

out$cox_incidence <- cases(options(ties = "breslow", entry = both, weights = both), function(o) {
  fit <- cox(o, "factor(event)", id = d$row)
  curves <- survfit(fit, new[c("x", "a")])
  states <- curves$pstate[findInterval(asked[[o$time]], curves$time), , -1]
  list(cif = numbers(aperm(states, c(1, 3, 2))))
})

out$cox_varying <- cases(options(ties = c("efron", "breslow"), entry = both), function(o) {
  o$strata <- o$entry
  cuts <- asked[[o$time]][1:2]
  periods <- function(x, t, ...) x * cbind(t <= cuts[1], t > cuts[1] & t <= cuts[2], t > cuts[2])
  if (o$entry) {
    # tt() crashes survival 3.5-3 with delayed entry and strata, so split at every event time.
    long <- survSplit(as.formula(paste(outcome(o, "event == 1"), "~ x + a + centre")), d,
                      cut = c(cuts, d[[o$time]][d$event == 1]), event = "status")
    long$stop <- long[[o$time]]
    smooth <- cox(o, "status", "x + a + I(a * log(stop))", long)
    long$by_period <- periods(long$a, long$stop)
    steps <- cox(o, "status", "x + by_period", long)
  } else {
    smooth <- cox(o, terms = "x + a + tt(a)", tt = function(x, t, ...) x * log(t))
    steps <- cox(o, terms = "x + tt(a)", tt = periods)
  }
  list(strata = o$strata, smooth = summarise(smooth), steps = summarise(steps))
})

# Lunn and McNeil's stacked model, in which each cause has its own baseline.
stacked <- do.call(rbind, lapply(1:3, function(j) transform(d, cause = factor(j, 1:3), status = event == j)))
out$lunn_mcneil <- cases(options(ties = "efron", cluster = both), function(o) {
  stacked$design <- with(stacked, cbind(x * (cause == 2), x * (cause == 3), a * (cause == 2), a * (cause == 3)))
  fit <- cox(o, "status", "x + a + design + strata(cause)", stacked)
  list(statistic = numbers(sapply(list(3:4, 5:6), function(j) coef(fit)[j] %*% solve(fit$var[j, j], coef(fit)[j]))))
})

design <- as.matrix(d[c("x", "a")])
crr_exact <- function(o, ...) crr(d[[o$time]], d$event, ..., gtol = 1e-13, maxiter = 100)
out$crr <- cases(options(cause = 1:3, groups = both), function(o) {
  fit <- crr_exact(o, design, failcode = o$cause, cengroup = if (o$groups) d$centre else rep(1, n))
  curves <- predict(fit, as.matrix(new[c("x", "a")]))
  c(summarise(fit), list(loglik = fit$loglik, schoenfeld_by_time = by_row(fit$res[1:8, ]),
                         cif = numbers(curves[findInterval(asked[[o$time]], curves[, 1]), -1])))
})

out$crr_varying <- cases(options(), function(o) {
  cuts <- asked[[o$time]][1:2]
  smooth <- crr_exact(o, design, cov2 = d$a, tf = log)
  steps <- crr_exact(o, d$x, cov2 = cbind(d$a, d$a, d$a), tf = function(t) 1 * cbind(t <= cuts[1], t > cuts[1] & t <= cuts[2], t > cuts[2]))
  curves <- predict(smooth, cov1 = as.matrix(new[c("x", "a")]), cov2 = cbind(new$a))
  list(smooth = summarise(smooth), steps = summarise(steps),
       cif = numbers(curves[findInterval(asked[[o$time]], curves[, 1]), -1]))
})

expanded <- finegray(Surv(entry, time, factor(event)) ~ x + a, d, etype = "1", id = row)
out$finegray_entry <- numbers(coef(coxph(Surv(fgstart, fgstop, fgstatus) ~ x + a, expanded, weights = fgwt, ties = "breslow", control = exact)))

at_times <- function(fit, times, part) {
  group <- rep(seq_along(fit$strata), fit$strata)
  values <- as.matrix(fit[[part]])
  unlist(lapply(seq_along(fit$strata), function(k) values[which(group == k)[findInterval(times, fit$time[group == k])], ]))
}
out$survfit <- cases(options(entry = both, weights = both, cluster = both), function(o) {
  curve <- function(event) {
    arguments <- list(as.formula(paste(outcome(o, event), "~ a")), d, id = d$row, influence = TRUE)
    if (o$weights) arguments$weights <- d$w
    do.call(survfit, arguments)
  }
  fit <- curve("factor(event)")
  result <- list(pstate = numbers(at_times(fit, asked[[o$time]], "pstate")))
  if (!o$cluster) return(c(result, list(se = numbers(at_times(fit, asked[[o$time]], "std.err")))))
  # survfit's own influence values, summed within pairs.
  se <- lapply(1:2, function(k) {
    own <- d[d$a == k - 1, ]
    times <- fit$time[rep(1:2, fit$strata) == k]
    values <- fit$influence.pstate[[k]]
    values <- values[, dim(values)[2] - length(times) + findInterval(asked[[o$time]], times), ]
    apply(values * if (o$weights) own$w else 1, 2:3, function(v) sqrt(sum(rowsum(v, own$pair)^2)))
  })
  c(result, list(se = numbers(unlist(se))))
})

out$kaplan_meier <- cases(options(), function(o) {
  fit <- summary(survfit(as.formula(paste(outcome(o, "event == 1"), "~ a")), d, conf.type = "log-log", robust = TRUE), asked[[o$time]])
  states <- survfit(as.formula(paste(outcome(o, "factor(event)"), "~ a")), d)
  lost <- summary(states, rmean = asked[[o$time]][3])$table[, "rmean"]
  list(surv = numbers(fit$surv), se = numbers(fit$std.err), at_risk = numbers(fit$n.risk),
       time_lost = by_row(matrix(lost, 2)[, -1]))
})

out$cuminc <- cases(options(), function(o) {
  values <- timepoints(cuminc(d[[o$time]], d$event, d$a), asked[[o$time]])
  order <- c(1, 3, 5, 2, 4, 6)
  list(estimate = by_row(values$est[order, ]), variance = by_row(values$var[order, ]))
})

out$tests <- cases(options(group = c("a", "g"), strata = both, rho = c(0, 1.5)), function(o) {
  gray <- cuminc(d[[o$time]], d$event, d[[o$group]], if (o$strata) d$centre else rep(1, n), rho = o$rho)$Tests
  logrank <- sapply(c(paste("event ==", 1:3), "event > 0"), function(event)
    survdiff(as.formula(paste(outcome(o, event), "~", o$group, if (o$strata) "+ strata(centre)")), d)$chisq)
  list(gray = numbers(gray[, "stat"]), gray_p = numbers(gray[, "pv"]), logrank = numbers(logrank))
})
out$robust_score <- cox(list(time = "months", ties = "breslow", weights = TRUE, cluster = TRUE), terms = "g")$rscore[1]

propensity <- fitted(glm(a ~ x + z, binomial, d, control = list(epsilon = 1e-14)))
own <- ifelse(d$a == 1, propensity, 1 - propensity)
weights <- list(ate = ifelse(d$a == 1, mean(d$a), 1 - mean(d$a)) / own, att = propensity / own, overlap = 1 - own)
out$iptw <- cases(expand.grid(estimand = names(weights), stringsAsFactors = FALSE), function(o) {
  d$w <- weights[[o$estimand]]
  curves <- survfit(Surv(months, factor(event)) ~ a, d, weights = w)
  c(list(weights = numbers(d$w[rows]), pstate = numbers(at_times(curves, asked$months, "pstate"))),
    summarise(cox(list(time = "months", ties = "efron", weights = TRUE), terms = "a", data = d)))
})
three <- nnet::multinom(g ~ x + z, d, trace = FALSE, reltol = 1e-16, abstol = 1e-16)
out$multinomial <- by_row(fitted(three)[rows, ])

# Censoring weights the long way: a row for each month, weighted by 1/G(t- | z). The model of grouped
# times is a binary regression on those months, of the rows that had no event in them.
waits <- d[rep(seq_len(nrow(d)), d$months - (d$event > 0)), ]
waits$month <- sequence(d$months - (d$event > 0))
waits$left <- waits$month == waits$months
waits <- waits[ave(waits$left, waits$month, FUN = function(x) any(x) && !all(x)), ]
censoring <- coef(glm(left ~ 0 + x + z + factor(month), binomial("cloglog"), waits, control = list(epsilon = 1e-15, maxit = 200)))
baseline <- list(time = sort(unique(waits$month)), hazard = cumsum(exp(censoring[-(1:2)])))
d$risk <- exp(as.matrix(d[c("x", "z")]) %*% censoring[1:2])[, 1]
d$treatment_weight <- weights$ate
long <- survSplit(Surv(months, factor(event)) ~ a + risk + treatment_weight + row, d, cut = 1:max(d$months), event = "state")
long$w <- long$treatment_weight * exp(c(0, baseline$hazard)[1 + findInterval(long$months - 0.5, baseline$time)] * long$risk)
long$piece <- seq_len(nrow(long))
out$censoring_weights <- numbers(at_times(survfit(Surv(tstart, months, state) ~ a, long, weights = w, id = piece), asked$months, "pstate"))

treated <- transform(d, a = factor(a))
models <- CSC(Hist(time, event) ~ x + a, treated, ties = "breslow")
risks <- ate(models, treatment = "a", data = treated, times = asked$time, cause = 1, verbose = FALSE)$meanRisk
risks <- risks[order(risks$treatment, risks$time), ]
out$ate <- list(estimate = numbers(risks$estimate), se = numbers(risks$se))

writeLines(paste0("{\n", paste(sprintf('"%s": %s', names(out), sapply(out, function(part)
  gsub("},{", "},\n{", jsonlite::toJSON(part, auto_unbox = TRUE, digits = I(12)), fixed = TRUE))), collapse = ",\n"), "\n}"), "from_r.json")
