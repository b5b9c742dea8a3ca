# Writes hazards.json: R's results for offsets, null models, a right side for each cause,
# interactions with strata, and levels without events. Run from this folder.
library(survival)
library(cmprsk)

d <- read.csv("cohort.csv")
new <- data.frame(x = c(-1, 0.5), a = c(0, 1), z = c(0.3, -2), g = c("q", "r"), centre = 2)
times <- c(2, 6, 12)
tight <- coxph.control(eps = 1e-12, toler.chol = 1e-14, iter.max = 100)

cox <- function(right, cause = 1, data = d, rows = new, control = tight, ...) {
  formula <- as.formula(paste("Surv(months, event ==", cause, ") ~", right))
  fit <- suppressWarnings(coxph(formula, data, control = control, model = TRUE, ...))
  hazard <- function(k) {
    curve <- if (right == "1") survfit(fit) else survfit(fit, rows[k, ])
    summary(curve, times)$cumhaz
  }
  list(
    coef = I(as.numeric(coef(fit))), se = I(if (right == "1") numeric() else sqrt(diag(fit$var))),
    loglik = tail(fit$loglik, 1), hazard = c(sapply(1:2, hazard))
  )
}

# Fine–Gray by its weighted rows, since crr takes no offset. The times are untied.
long <- finegray(Surv(time, factor(event)) ~ ., d, etype = "1")
gray <- coxph(Surv(fgstart, fgstop, fgstatus) ~ x + offset(z), long, weights = fgwt, control = tight)
gray_risks <- sapply(1:2, function(k) 1 - summary(survfit(gray, new[k, ]), c(0.3, 1, 2))$surv)

states <- coxph(
  list(Surv(months, factor(pmin(event, 2))) ~ x, 1:2 ~ a, 1:3 ~ g + z), d,
  id = seq_len(nrow(d)), ties = "breslow", control = tight
)
state_risks <- summary(survfit(states, new), times)$pstate[, , -1]

by_stratum <- coxph(
  Surv(months, event == 1) ~ g + I(a * (g == "q")) + I(a * (g == "r")) + strata(a), d,
  control = tight
)

without_events <- function(level) {
  d$event[d$g == level & d$event == 1] <- 0
  rows <- transform(new, g = setdiff(c("p", "q", "r"), level))
  design <- function(x) cbind(x$x, x$g == "q", x$g == "r")
  gray <- crr(d$months, d$event, design(d), gtol = 1e-11, maxiter = 100)
  risks <- predict(gray, design(rows))
  control <- coxph.control(eps = 1e-11, toler.chol = 1e-15, iter.max = 100)
  list(
    cox = cox("x + g", data = d, rows = rows, control = control),
    fine_gray = list(
      coef = unname(gray$coef), se = sqrt(abs(diag(gray$var))),
      risks = c(risks[findInterval(times, risks[, 1]), -1])
    )
  )
}

results <- list(
  offset = cox("x + offset(z)"),
  offset_in_strata = cox("x + offset(z) + strata(centre)"),
  offset_alone = list(loglik = coxph(Surv(months, event == 1) ~ offset(z), d)$loglik),
  null = cox("1"),
  fine_gray_offset = list(coef = unname(coef(gray)), risks = c(gray_risks)),
  by_cause = list(
    coef = unname(coef(states)),
    se = unname(sqrt(diag(states$naive.var))), risks = c(aperm(state_risks, c(1, 3, 2)))
  ),
  by_stratum = list(coef = unname(coef(by_stratum)), se = sqrt(diag(by_stratum$var))),
  without_events = list(r = without_events("r"), p = without_events("p"))
)
jsonlite::write_json(results, "hazards.json", digits = 12, auto_unbox = TRUE, pretty = TRUE)
