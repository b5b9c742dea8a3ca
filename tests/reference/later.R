# Risks and scores from a later time, on cohort.csv. Run `Rscript later.R` here.
suppressMessages({library(survival); library(riskRegression); library(prodlim); library(jsonlite)})
d <- read.csv("cohort.csv")
d$id <- seq_len(nrow(d))
new <- data.frame(x = c(-1, 0.5), a = 0:1)

# survfit keeps the events at start.time itself, so it is asked for just after.
one <- function(time, entry, start, times) {
  d$stop <- d[[time]]
  d$begin <- if (is.null(entry)) 0 else d[[entry]]
  d$state <- factor(d$event)
  after <- start + 1e-4
  curves <- summary(survfit(Surv(begin, stop, state) ~ a, d, id = id, start.time = after), times)
  by_group <- function(x) aperm(array(x[, -1], c(length(times), 2, 3)), c(1, 3, 2))

  every <- coxph(Surv(begin, stop, state) ~ x + a, d, id = id, ties = "breslow")
  risks <- summary(survfit(every, new, start.time = after), times)$pstate[, , -1]
  risks <- aperm(risks, c(1, 3, 2))  # time within cause within row
  first <- coxph(Surv(begin, stop, event == 1) ~ x + a, d, ties = "breslow")
  hazard <- summary(survfit(first, new, start.time = after), times)$cumhaz

  later <- transform(d[d$stop > start, ], begin = pmax(begin, start))
  refit <- coxph(Surv(begin, stop, event == 1) ~ x + a, later)

  landmark <- transform(later[later$begin == start, ], stop = stop - start)
  landmark$risk <- plogis(landmark$x - 1)
  horizon <- times[2] - start
  scores <- Score(list(landmark$risk), Hist(stop, event) ~ 1, landmark, times = horizon, cause = 1,
                  metrics = c("auc", "brier"), null.model = FALSE)
  pseudo <- jackknife(prodlim(Hist(stop, event) ~ 1, landmark), times = horizon, cause = 1)

  list(time = time, entry = !is.null(entry), start = start, times = times,
       curves = c(by_group(curves$pstate)), curve_errors = c(by_group(curves$std.err)),
       risks = c(risks), hazard = c(hazard),
       coef = unname(coef(refit)), se = unname(sqrt(diag(vcov(refit)))),
       auc = scores$AUC$score$AUC, brier = scores$Brier$score$Brier, pseudo = head(c(pseudo), 20))
}

cases <- list(one("time", NULL, 0.3, c(0.5, 1, 2)), one("time", "entry", 0.3, c(0.5, 1, 2)),
              one("months", NULL, 2, c(4, 6, 12)), one("months", "entry_months", 2, c(4, 6, 12)))
write_json(cases, "later.json", digits = 12, auto_unbox = TRUE)
