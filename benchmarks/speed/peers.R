# Times an R peer for peers.py: Rscript peers.R TASK FOLDER ROWS DRAWN [TIME]
# data.bin holds the columns time, event, treatment and the covariates; draws.bin holds row numbers.
suppressMessages(library(survival))
arguments <- commandArgs(TRUE)
load <- function(name, rows) {
  path <- file.path(arguments[2], name)
  matrix(readBin(path, "double", file.size(path) / 8), as.integer(rows))
}
data <- load("data.bin", arguments[3])
draws <- load("draws.bin", arguments[4])
storage.mode(draws) <- "integer"
x <- data[, -(1:3), drop = FALSE]
y <- cbind(data[, 1], data[, 2] == 1)
control <- coxph.control()
at <- as.numeric(arguments[5])

need <- function(package) if (!suppressMessages(require(package, character.only = TRUE))) quit()

# A task may return a function, which gives its answers once the clock has stopped.
task <- switch(arguments[1],
  cox = function(i) coxph.fit(x[i, ], y[i, ], NULL, NULL, NULL, control, NULL, "efron", NULL, resid = FALSE)$coefficients,
  formula = local({
    d <- data.frame(time = data[, 1], event = data[, 2], x)
    f <- reformulate(names(d)[-(1:2)], "Surv(time, event == 1)")
    function(i) coef(coxph(f, d))
  }),
  ate = local({
    need("riskRegression"); need("prodlim")
    d <- data.frame(time = data[, 1], event = data[, 2], a = factor(data[, 3]), x)
    function(i) {
      fit <- do.call(CSC, list(reformulate(names(d)[-(1:2)], "Hist(time, event)"), data = d))
      risks <- ate(fit, treatment = "a", data = d, times = at, cause = 1, verbose = FALSE)$diffRisk
      c(risks$estimate, risks$se)
    }
  }),
  iptw = function(i) {
    a <- data[i, 3]
    p <- glm.fit(cbind(1, x[i, ]), a, family = binomial())$fitted.values
    fit <- survfit(Surv(data[i, 1], factor(data[i, 2])) ~ a, weights = ifelse(a == 1, 1 / p, 1 / (1 - p)), se.fit = FALSE)
    diff(fit$pstate[tapply(seq_along(fit$time) * (fit$time <= at), rep(1:2, fit$strata), max), 2])
  },
  # The draws are subjects, and x holds the subject, the row's start and the terms of censoring.
  # Each drawn subject's rows enter once, with a count, which is quicker than repeating them.
  per_protocol = function(i) {
    count <- tabulate(i, max(x[, 1]) + 1)[x[, 1] + 1]
    d <- data.frame(stop = data[, 1], event = data[, 2], arm = data[, 3], start = x[, 2], count)[count > 0, ]
    z <- x[count > 0, -(1:2)]
    waits <- !(d$event %in% 1:2) & d$stop < max(d$stop)
    hazard <- numeric(nrow(d))
    for (reason in 3:5) {
      leaves <- d$event == reason
      step <- match(2 * d$stop + d$arm, unique((2 * d$stop + d$arm)[leaves]))
      rows <- which(waits & !is.na(step))
      fit <- glm.fit(cbind(diag(max(step[rows]))[step[rows], ], z[rows, ]), leaves[rows], d$count[rows], family = binomial("cloglog"))
      hazard[rows] <- hazard[rows] + exp(fit$linear.predictors)
      waits <- waits & !leaves
    }
    before <- cumsum(hazard) - hazard
    weight <- d$count * exp(before - before[d$start == 0][cumsum(d$start == 0)])
    d$event <- factor(d$event * (d$event < 3))
    fit <- survfit(Surv(start, stop, event) ~ arm, d, weights = weight, id = seq_along(weight), se.fit = FALSE, timefix = FALSE)
    diff(fit$pstate[tapply(seq_along(fit$time) * (fit$time <= at), rep(1:2, fit$strata), max), 2])
  },
  cuminc = function(i) {
    curves <- cmprsk::cuminc(data[i, 1], data[i, 2])
    unlist(lapply(curves, function(curve) c(curve$est, sqrt(curve$var))[max(which(curve$time <= at)) + c(0, length(curve$est))]))
  },
  states = function(i) {
    # The covariates are the subject, the row's start and its state. Subjects are drawn.
    subject <- as.integer(x[, 1]) + 1L
    drawn <- tabulate(i, max(subject))[subject]
    own <- drawn > 0
    fit <- survfit(Surv(x[own, 2], data[own, 1], factor(as.integer(data[own, 2]), 0:3)) ~ 1, id = subject[own],
                   istate = factor(as.integer(x[own, 3])), weights = drawn[own], se.fit = FALSE)
    fit$pstate[findInterval(at, fit$time), order(fit$states)]
  },
  flexsurvmix = local({
    need("flexsurv")
    d <- data.frame(time = data[, 1], status = 1 * (data[, 2] > 0), cause = factor(data[, 2], 1:2), a = x[, 1], b = x[, 2])
    function(i) {
      # Its default fnscale of 10,000 slows the search.
      fit <- flexsurvmix(Surv(time, status) ~ a + b, d, cause, c("weibull", "weibull"), pformula = ~ a + b,
                         optim.control = list(fnscale = nrow(d) / 10, reltol = 1e-13, maxit = 1000))
      c(fit$loglik, fit$res$est[c(which(fit$res$terms %in% c("a", "b")), grep("prob2[(]", fit$res$terms))])
    }
  }),
  # The covariates are the stay's start and its state, and then the terms. The first row is predicted for.
  mstate = local({
    need("mstate")
    moves <- unique(cbind(x[, 2], data[, 2])[data[, 2] > 0, ])
    onwards <- lapply(seq_len(max(moves)), function(from) sort(moves[moves[, 1] == from, 2]))
    paths <- transMat(onwards)
    pairs <- to.trans2(paths)
    expand <- function(rows, k) diag(nrow(pairs))[k, rep(pairs$transno, each = ncol(x) - 2)] * x[rows, rep(3:ncol(x), nrow(pairs))]
    long <- merge(data.frame(row = seq_len(nrow(x)), from = x[, 2]), pairs)
    d <- data.frame(start = x[long$row, 1], stop = data[long$row, 1], status = data[long$row, 2] == long$to,
                    trans = long$transno, z = expand(long$row, long$transno))
    patient <- data.frame(trans = pairs$transno, strata = pairs$transno, z = expand(rep(1, nrow(pairs)), pairs$transno))
    formula <- reformulate(c(names(d)[-(1:4)], "strata(trans)"), "Surv(start, stop, status)")
    function(i) {
      hazards <- msfit(do.call(coxph, list(formula, d, ties = "breslow", model = TRUE)), patient, trans = paths)
      probtrans(hazards, 0)
      # probtrans steps by I + dA, and jaxcr by exp(dA). So the answers are of its hazards, by the latter.
      function() {
        steps <- diff(rbind(0, matrix(hazards$Haz$Haz, ncol = nrow(pairs))))[unique(hazards$Haz$time) <= at, ]
        p <- diag(length(onwards))[x[1, 2], ]
        for (k in seq_len(nrow(steps))) {
          rates <- replace(0 * diag(length(p)), cbind(pairs$from, pairs$to), steps[k, ])
          p <- as.vector(p %*% Matrix::expm(rates - diag(rowSums(rates))))
        }
        p
      }
    }
  }),
  power = function(i) {
    d <- data.frame(time = data[i, 1], event = data[i, 2], arm = data[i, 3])
    c(survdiff(Surv(time, event == 1) ~ arm, d)$chisq, cmprsk::cuminc(d$time, d$event, d$arm)$Tests[1, 1],
      survdiff(Surv(time, event > 0) ~ arm, d)$chisq)
  }
)
results <- list()
seconds <- system.time(for (b in seq_len(ncol(draws))) results[[b]] <- task(draws[, b]))[["elapsed"]]
results <- lapply(results, function(each) if (is.function(each)) each() else each)
writeBin(c(seconds / ncol(draws), unname(unlist(results))), file.path(arguments[2], "out.bin"))
