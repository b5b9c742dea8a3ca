# Makes states.json, myeloid.csv and recovery.csv: cd tests/reference && Rscript states.R
suppressMessages({library(survival); library(jsonlite)})

# Illness and death. A progression found at death is put a tenth of a month before it.
ill <- mgus2$pstat == 1
onset <- mgus2$ptime - 0.1 * (ill & mgus2$ptime == mgus2$futime)
end <- ifelse(mgus2$death == 1, "death", "censored")
illness <- rbind(
  data.frame(mgus2[1:3], start = 0, stop = onset, event = ifelse(ill, "progression", end), state = "initial"),
  data.frame(mgus2[1:3], start = onset, stop = mgus2$futime, event = end, state = "progression")[ill, ])

# Response, transplant, relapse and death. A response on the day of a transplant comes a day sooner.
wide <- within(myeloid, crtime <- crtime - (!is.na(crtime) & !is.na(txtime) & crtime == txtime))
leukaemia <- do.call(rbind, lapply(split(wide, wide$id), function(p) {
  times <- sort(c(response = p$crtime, transplant = p$txtime, relapse = p$rltime))
  times <- c(times, setNames(p$futime, if (p$death == 1) "death" else "censored"))
  times <- times[!duplicated(times)]
  data.frame(p[c("id", "trt", "sex")], start = c(0, head(times, -1)), stop = times, event = names(times),
             state = c("initial", head(names(times), -1)), row.names = NULL)
}))

# Recovery, in whole months, for people who enter late and in either state.
set.seed(21)
recovery <- do.call(rbind, lapply(1:500, function(id) {
  p <- data.frame(id, centre = id %% 8, x = round(rnorm(1), 2), a = rbinom(1, 1, 0.5), w = sample(1:6, 1) / 2)
  now <- max(0, sample(-8:8, 1)); last <- now + sample(6:40, 1)
  state <- sample(c("healthy", "ill"), 1, prob = c(0.7, 0.3)); rows <- NULL
  while (now < last && state != "dead") {
    rates <- if (state == "ill") c(healthy = 0.2 * exp(0.4 * p$a), dead = 0.04 * exp(0.3 * p$x))
             else c(ill = 0.12 * exp(0.4 * p$x - 0.3 * p$a), dead = 0.01)
    stop <- now + ceiling(rexp(1, sum(rates)))
    event <- if (stop > last) "censored" else sample(names(rates), 1, prob = rates)
    rows <- rbind(rows, data.frame(p, start = now, stop = min(stop, last), event, state))
    now <- stop; state <- event
  }
  rows
}))
write.csv(leukaemia, "myeloid.csv", row.names = FALSE, quote = FALSE)
write.csv(recovery, "recovery.csv", row.names = FALSE, quote = FALSE)

# Death comes last: survexpm fails on other orders of a model without recovery.
coded <- function(d) within(d, {
  event <- factor(event, unique(c("censored", intersect(state, event), event)))
  state <- factor(state, unique(state))
})
outcome <- function(right) as.formula(paste("Surv(start, stop, event) ~", right), parent.frame())

# Without influence = TRUE, survfit's errors leave out those of the first probabilities.
curves <- function(d, group, times, from = NULL) do.call(rbind, lapply(split(coded(d), d[[group]]), function(own) {
  if (!is.null(from)) own <- within(own[own$stop > from, ], start <- pmax(start, from))
  fit <- survfit(Surv(start, stop, event) ~ 1, own, id = id, istate = state, influence = TRUE)
  at <- summary(fit, times = times)
  # The area under each curve, and under each subject's influence on it.
  widths <- diff(pmin(c(min(own$start), fit$time, Inf), max(times)))
  spent <- colSums(widths * rbind(fit$p0, fit$pstate))
  influence <- apply(fit$influence.pstate, 1, function(x) colSums(widths * x))
  labels <- data.frame(group = own[[group]][1], state = fit$states)
  rbind(data.frame(labels[rep(seq_along(spent), each = length(times)), ], kind = "at", time = times,
                   estimate = c(at$pstate), std_error = c(at$std.err), row.names = NULL),
        data.frame(labels, kind = "time_in_state", time = max(times), estimate = unname(spent),
                   std_error = sqrt(rowSums(influence^2)), row.names = NULL))
}))

coefficients <- function(fit) {
  ends <- matrix(fit$states[as.integer(unlist(strsplit(colnames(fit$cmap), ":")))], 2)
  data.frame(cause = rep(paste(ends[1, ], "\u2192", ends[2, ]), each = nrow(fit$cmap)),
             estimate = unname(coef(fit)), std_error = sqrt(diag(fit$var)))
}
by_state <- function(states, times, pstate) data.frame(state = rep(states, each = length(times)), time = times, estimate = c(pstate))
predictions <- function(fit, new, times, ...) {
  found <- survfit(fit, new[names(new) != "state"], p0 = 1 * (fit$states == new$state), ...)
  by_state(fit$states, times, found$pstate[findInterval(times, found$time), 1, ])
}
# Under Efron's ties, survival 3.5-3 gives a multi-state fit other hazards than it gives each of its
# transitions alone: it takes k/d^2 of the tied risk away, for k/d. These use each one's own.
from_transitions <- function(d, right, new, times) {
  states <- union(d$state, setdiff(d$event, "censored"))
  moves <- unique(d[d$event != "censored", c("state", "event")])
  steps <- sort(unique(d$stop[d$stop <= max(times)]))
  hazards <- apply(moves, 1, function(move) {
    own <- within(d[d$state == move[1], ], event <- event == move[2])
    curve <- survfit(coxph(outcome(right), own, control = exact, model = TRUE), new)
    diff(c(0, c(0, curve$cumhaz)[findInterval(steps, curve$time) + 1]))
  })
  path <- Reduce(function(p, k) {
    rates <- matrix(0, length(states), length(states), dimnames = list(states, states))
    rates[as.matrix(moves)] <- hazards[k, ]
    c(p %*% as.matrix(Matrix::expm(rates - diag(rowSums(rates)))))
  }, seq_along(steps), 1 * (states == new$state), accumulate = TRUE)
  by_state(states, times, do.call(rbind, path)[findInterval(times, steps) + 1, ])
}
exact <- coxph.control(eps = 1e-11, iter.max = 50)
model <- function(d, right, new, times) {
  efron <- coxph(outcome(right), coded(d), id = id, istate = state, control = exact)
  breslow <- coxph(outcome(right), coded(d), id = id, istate = state, control = exact, ties = "breslow", model = TRUE)
  list(right = unbox(right), new = new, times = times,
       efron = list(coefficients = coefficients(efron), predictions = from_transitions(d, right, new, times)),
       breslow = list(coefficients = coefficients(breslow), predictions = predictions(breslow, new, times)))
}

# survfit gives no errors for a model's predictions, and its own take no clusters. Both come here
# from central differences in the weights of each centre.
by_centre <- function(statistic) {
  slopes <- sapply(0:7, function(k) {
    moved <- lapply(c(1, -1), function(sign) statistic(within(coded(recovery), w <- w * (1 + sign * 1e-4 * (centre == k)))))
    (moved[[1]]$estimate - moved[[2]]$estimate) / 2e-4
  })
  cbind(statistic(coded(recovery)), std_error = sqrt(rowSums(slopes^2)))
}
new <- data.frame(x = 0.5, a = 1, state = "ill")
weighted <- function(d) coxph(Surv(start, stop, event) ~ x + a, d, id = id, istate = state, weights = w,
                              control = exact, ties = "breslow", model = TRUE)

write_json(list(
  version = as.character(packageVersion("survival")),
  curves = list(mgus2 = curves(illness, "sex", c(60, 120, 240)), myeloid = curves(leukaemia, "trt", c(60, 365, 1000)),
                recovery = curves(recovery, "a", c(3, 12, 30)), later = curves(recovery, "a", c(6, 12, 30), 4)),
  cox = list(mgus2 = model(illness, "age + sex", data.frame(age = 70, sex = "M", state = "initial"), c(60, 120, 240)),
             myeloid = model(leukaemia, "trt", data.frame(trt = "B", state = "initial"), c(60, 365, 1000)),
             recovery = model(recovery, "x + a", new, c(3, 12, 30))),
  later = predictions(coxph(Surv(start, stop, event) ~ x + a, coded(recovery), id = id, istate = state, control = exact,
                            ties = "breslow", model = TRUE), new, c(12, 20, 30), start.time = 10.5),
  weighted = list(
    curves = by_centre(function(d) {
      fit <- survfit(Surv(start, stop, event) ~ 1, d, id = id, istate = state, weights = w)
      by_state(fit$states, c(3, 12, 30), summary(fit, times = c(3, 12, 30))$pstate)
    }),
    coefficients = coefficients(weighted(coded(recovery))),
    predictions = by_centre(function(d) predictions(weighted(d), new, c(3, 12, 30))))
), "states.json", digits = 11)
