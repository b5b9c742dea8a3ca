# Simulates changing.csv, in which treatment is decided at each visit. Writes to changing.json the
# weights of glm or multinom and cumprod, and coxph's marginal structural models.
suppressMessages({ library(survival); library(nnet) })

set.seed(21)
rows <- list()
for (person in 1:95) {
  v <- round(rnorm(1), 2); a <- 0; begun <- 0; g <- 0; stage <- 0
  for (visit in 0:3) {
    l <- round(rnorm(1, 0.4 * v - 0.4 * a), 2)
    was <- c(a_before = a, begun_before = begun, g_before = g, stage_before = stage)
    a <- rbinom(1, 1, plogis(-0.6 + 0.7 * l + a))
    begun <- max(begun, rbinom(1, 1, plogis(-1 + 0.7 * l)))
    g <- sample(0:2, 1, prob = exp(c(0, 0.5 * l, -0.4 * l) + (0:2 == g)))
    stage <- sample(0:2, 1, prob = exp(c(1, 0.5 * l, -0.5 + 0.4 * l)) * (0:2 >= stage))
    waits <- rexp(2, c(0.13 * exp(0.5 * l - 0.4 * a), 0.06))
    event <- if (min(waits) < 1) which.min(waits) else 0
    stop <- visit + ceiling(10 * min(waits, 1)) / 10
    rows[[length(rows) + 1]] <- c(person = person, start = visit, stop = stop, event = event, v = v,
                                  l = l, a = a, begun = begun, g = g, stage = stage, was)
    if (event) break
  }
}
d <- as.data.frame(do.call(rbind, rows))
write.csv(d, "changing.csv", row.names = FALSE)

# Each row's probability of its own treatment. Rows outside `among` have 1.
own <- function(formula, among = rep(TRUE, nrow(d)), trim = 0) {
  fit <- glm(formula, binomial, d[among, ], control = list(epsilon = 1e-14))
  p <- pmin(pmax(fitted(fit), trim), 1 - trim)
  replace(rep(1, nrow(d)), among, ifelse(fit$y == 1, p, 1 - p))
}
own_of_three <- function(formula) {
  fit <- multinom(formula, d, trace = FALSE, reltol = 1e-16, abstol = 0, maxit = 1000)
  fitted(fit)[cbind(seq_len(nrow(d)), d$g + 1)]
}
# Among the stages that are no lower than the last, as a conditional logit.
own_stage <- function(formula) {
  long <- merge(transform(d, row = seq_len(nrow(d))), data.frame(level = 0:2, once = 1))
  long <- transform(subset(long, level >= stage_before), one = +(level == 1), two = +(level == 2))
  fit <- coxph(update(formula, Surv(once, level == stage) ~ . + strata(row)), long,
               control = coxph.control(eps = 1e-13, toler.chol = 1e-14))
  odds <- exp(fit$linear.predictors)
  chosen <- long$level == long$stage
  (odds / ave(odds, long$row, FUN = sum))[chosen][order(long$row[chosen])]
}
model <- function(factors, treatment) {
  d$w <- ave(factors, d$person, FUN = cumprod)
  d$x <- d[[treatment]]
  fit <- coxph(Surv(start, stop, event == 1) ~ x + v, d, weights = w, cluster = person)
  list(weights = d$w, coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))))
}
waiting <- d$begun_before == 0
jsonlite::write_json(list(
  versions = as.list(sapply(c("survival", "nnet"), function(x) as.character(packageVersion(x)))),
  default = model(own(a ~ 1) / own(a ~ l + v + a_before), "a"),
  numerator = model(own(a ~ a_before + v) / own(a ~ l + v + a_before), "a"),
  unstabilized = model(1 / own(a ~ l + v + a_before), "a"),
  trimmed = model(own(a ~ a_before, trim = 0.3) / own(a ~ l + v + a_before, trim = 0.3), "a"),
  never_stopped = model(own(begun ~ 1, waiting) / own(begun ~ l + v, waiting), "begun"),
  three = model(own_of_three(g ~ factor(g_before)) / own_of_three(g ~ l + factor(g_before)), "g"),
  never_lowered = model(own_stage(~ one + two) / own_stage(~ one + two + one:l + two:l), "stage")
), "changing.json", digits = 10, auto_unbox = TRUE)
