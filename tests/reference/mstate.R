# Makes mstate.json from mstate's own data: cd tests/reference && Rscript mstate.R
suppressMessages({library(mstate); library(jsonlite)})
data(ebmt3); data(ebmt4); data(prothr)
exact <- coxph.control(eps = 1e-11, iter.max = 50)

# mstate's long form has a row for each stay and each transition that could end it.
fit_each <- function(long, left, rights) lapply(seq_along(rights), function(k)
  coxph(as.formula(paste(left, "~", rights[k])), long[long$trans == k, ], ties = "breslow", control = exact, model = TRUE))
summarised <- function(fits) list(
  estimate = unname(unlist(lapply(fits, coef))),
  std_error = unname(unlist(lapply(fits, function(x) sqrt(diag(x$var))))),
  loglik = sum(sapply(fits, function(x) x$loglik[2])))
moves <- function(long) unname(unclass(events(long)$Frequencies))
hazards_of <- function(fits, new) do.call(rbind, lapply(seq_along(fits), function(k) {
  curve <- survfit(fits[[k]], new)
  data.frame(time = curve$time, step = diff(c(0, curve$cumhaz)), trans = k)[curve$n.event > 0, ]
}))
# The rates of every transition at one time, as a generator.
generator <- function(own, tmat) {
  rates <- array(own$step[match(tmat, own$trans)], dim(tmat))
  rates[is.na(rates)] <- 0
  rates - diag(rowSums(rates))
}
# probtrans steps by I + dA, and survival by exp(dA), as jaxcr does. This gives both.
forward <- function(fits, new, tmat, from, start, times) {
  steps <- hazards_of(fits, new)
  grid <- sort(unique(steps$time))
  by_trans <- do.call(rbind, lapply(seq_along(fits), function(k) with(steps[steps$trans == k, ],
    data.frame(time = grid, Haz = c(0, cumsum(step))[findInterval(grid, time) + 1], trans = k))))
  found <- probtrans(structure(list(Haz = by_trans, trans = tmat), class = "msfit"), start, variance = FALSE)[[from]]
  list(probtrans = c(as.matrix(found[findInterval(times, found$time), -1])),
       exponential = c(t(sapply(times, function(t) Reduce(
         function(p, u) c(p %*% as.matrix(Matrix::expm(generator(steps[steps$time == u, ], tmat)))),
         grid[grid > start & grid <= t], diag(nrow(tmat))[from, ])))))
}
# With the clock reset: condition on the first move, and start afresh with the time that is left.
reset <- function(fits, new, tmat, times) {
  steps <- hazards_of(fits, new)
  exits <- lapply(seq_len(nrow(tmat)), function(state) {
    own <- steps[steps$trans %in% tmat[state, ], ]
    total <- sapply(own$time, function(u) sum(own$step[own$time == u]))
    before <- sapply(own$time, function(u) sum(own$step[own$time < u]))
    if (nrow(own)) data.frame(time = own$time, to = match(own$trans, tmat[state, ]),
                              chance = exp(-before) * (1 - exp(-total)) * own$step / total)
  })
  from <- function(state, t) {
    own <- exits[[state]]
    p <- diag(nrow(tmat))[state, ]
    if (is.null(own)) return(p)
    own <- own[own$time <= t + 1e-9, ]
    p <- p * (1 - sum(own$chance))
    for (i in seq_len(nrow(own))) p <- p + own$chance[i] * from(own$to[i], t - own$time[i])
    p
  }
  c(t(sapply(times, from, state = 1)))
}

# Putter, Fiocco and Geskus (2007): platelet recovery, then relapse or death.
tmat <- trans.illdeath()
long <- msprep(c(NA, "prtime", "rfstime"), c(NA, "prstat", "rfsstat"), ebmt3, tmat,
               keep = c("dissub", "age", "drmatch", "tcd", "prtime"))
right <- "dissub + age + drmatch + tcd"
new <- data.frame(dissub = "AML", age = "<=20", drmatch = "No gender mismatch", tcd = "No TCD")
times <- c(30, 365, 1826)
markov <- fit_each(long, "Surv(Tstart, Tstop, status)", rep(right, 3))
renewal <- fit_each(long, "Surv(time, status)", rep(right, 3))
extended <- c(right, right, paste(right, "+ prtime"))
ebmt3_figures <- list(
  moves = moves(long), times = times,
  forward = c(summarised(markov), forward(markov, new, tmat, 1, 0, times),
              list(extended = summarised(fit_each(long, "Surv(Tstart, Tstop, status)", extended)))),
  reset = c(summarised(renewal), list(exponential = reset(renewal, new, tmat, times),
            extended = summarised(fit_each(long, "Surv(time, status)", extended)))))
# One effect of each covariate on both transitions into relapse or death.
common <- function(left) summarised(list(coxph(as.formula(paste(left, "~", right, "+ strata(trans)")),
                                               long[long$to == 3, ], ties = "breslow", control = exact)))
ebmt3_figures$forward$common <- common("Surv(Tstart, Tstop, status)")
ebmt3_figures$reset$common <- common("Surv(time, status)")

# de Wreede, Fiocco and Putter (2011): six states, and their patient A.
tmat <- transMat(list(c(2, 3, 5, 6), c(4, 5, 6), c(4, 5, 6), c(5, 6), c(), c()))
columns <- c("rec", "ae", "recae", "rel", "srv")
long <- suppressWarnings(msprep(c(NA, columns), c(NA, paste0(columns, ".s")), ebmt4, tmat,
                                keep = c("match", "proph", "year", "agecl")))
fits <- fit_each(long, "Surv(Tstart, Tstop, status)", rep("match + proph + year + agecl", 12))
renewal <- fit_each(long, "Surv(time, status)", rep("match + proph + year + agecl", 12))
new <- data.frame(match = "no gender mismatch", proph = "no", year = "1995-1998", agecl = "<=20")
later <- c(365, 1826)
ebmt4_figures <- c(summarised(fits), list(
  moves = moves(long), times = later, from_transplant = forward(fits, new, tmat, 1, 0, later),
  from_day_100 = forward(fits, new, tmat, 3, 100, later), reset = reset(renewal, new, tmat, 60)))

# Stays of no length hold 8 deaths. The event before each moves back by half a day.
long <- prothr
stay <- cumsum(!duplicated(long[c("id", "from", "Tstart")]))
is_instant <- long$Tstart == long$Tstop & ave(long$status, stay) > 0
long$Tstart <- long$Tstart - 0.5 * is_instant
long$Tstop <- long$Tstop - 0.5 * ((stay + 1) %in% stay[is_instant])
long <- long[long$Tstart < long$Tstop, ]
prothr_figures <- c(summarised(fit_each(long, "Surv(Tstart, Tstop, status)", rep("treat", 4))),
                    list(deaths = sum(prothr$status[prothr$to == 3])))

write_json(list(mstate = as.character(packageVersion("mstate")), ebmt3 = ebmt3_figures, ebmt4 = ebmt4_figures,
                prothr = prothr_figures), "mstate.json", digits = 11, auto_unbox = TRUE)
