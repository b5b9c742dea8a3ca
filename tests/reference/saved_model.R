# Risks from a model that jaxcr saved: Cox, Fine-Gray, parametric hazards or a risk regression.
# docs/saved-models.md defines the format. Read the file with jsonlite::read_json.

operations <- list(
  "+" = `+`, "-" = `-`, "*" = `*`, "/" = `/`, "**" = `^`, "//" = `%/%`, "%" = `%%`,
  "<" = `<`, "<=" = `<=`, ">" = `>`, ">=" = `>=`, "==" = `==`, "!=" = `!=`, min = min, max = max,
  not = `!`, and = `&`, or = `|`, "if" = ifelse, missing = is.na,
  fill = function(x, y) if (is.na(x)) y else x,
  log = log, log2 = log2, log10 = log10, log1p = log1p, exp = exp, expm1 = expm1, sqrt = sqrt,
  exp2 = function(x) 2^x, cbrt = function(x) sign(x) * abs(x)^(1 / 3),
  abs = abs, sign = sign, floor = floor, ceil = ceiling, trunc = trunc, rint = round,
  sin = sin, cos = cos, tan = tan, arcsin = asin, arccos = acos, arctan = atan,
  sinh = sinh, cosh = cosh, tanh = tanh, arcsinh = asinh, arccosh = acosh, arctanh = atanh,
  year = function(x) as.POSIXlt(.Date(x))$year + 1900,
  month = function(x) as.POSIXlt(.Date(x))$mon + 1
)

# A cell as the format has it: text, or a double. Dates are days since 1970, and time spans days.
cell <- function(x) {
  if (inherits(x, "POSIXt")) return(as.numeric(as.POSIXct(x)) / 86400)
  if (inherits(x, "difftime")) return(as.numeric(x, units = "days"))
  if (is.factor(x) || is.character(x)) as.character(x) else as.numeric(x)
}

# A "date" has no time zone, so it is what the clock showed in the zone of a POSIXct.
column <- function(name, model, patient) {
  x <- patient[[name]]
  type <- Find(function(each) each$name == name, model$columns)$type
  if (type == "date" && inherits(x, "POSIXt")) x <- as.POSIXct(format(x, "%F %H:%M:%OS6"), "UTC")
  cell(x)
}

# The value of a tree for one patient, who is a list or a row of a data frame.
value <- function(tree, model, patient) {
  if (!is.list(tree)) return(if (is.null(tree)) NA else cell(tree))
  of <- function(x) value(x, model, patient)
  x <- of(tree[[2]])
  switch(tree[[1]],
    column = column(x, model, patient),
    factor = of(Find(function(f) f$name == x, model$factors)$value),
    "in" = if (is.na(x)) NA else x %in% unlist(tree[[3]]),
    map = of(tree[[4]][match(x, unlist(tree[[3]]))][[1]]),
    bin = sum(unlist(tree[[3]]) < x),
    spline = {
      knots <- unlist(tree[[3]])
      piece <- unlist(tree[[4]][[sum(knots <= x) + 1]])
      sum(piece * (x - knots[max(sum(knots <= x), 1)])^(seq_along(piece) - 1))
    },
    cell(do.call(operations[[tree[[1]]]], lapply(tree[-1], of)))
  )
}

# A linear predictor at each of these times.
eta <- function(predictor, model, patient, times) {
  total <- rep(if (is.null(predictor$offset)) 0 else value(predictor$offset, model, patient), length(times))
  for (each in predictor$coefficients) {
    effect <- each$estimate * (value(each$value, model, patient) - sum(each$centre))
    if (!is.null(each$time_function)) {
      table <- model$time_functions[[each$time_function + 1]]
      effect <- effect * unlist(table$value)[match(times, unlist(table$time))]
    }
    if (!is.null(each$period)) {
      effect <- effect * (times > max(each$period[[1]], -Inf) & times <= min(each$period[[2]], Inf))
    }
    total <- total + effect
  }
  total
}

# One cause's cumulative hazard H at the log times u, and its slope dH/du. p has its parameters.
parametric_hazard <- function(name, p, knots, u) {
  if (name == "gompertz") {
    H <- exp(p[1]) * if (p[2] == 0) exp(u) else expm1(p[2] * exp(u)) / p[2]
    return(list(H = H, slope = exp(p[1] + p[2] * exp(u) + u)))
  }
  if (name == "spline") {
    k <- log(knots)
    n <- length(k)
    bend <- function(j, power) {
      share <- (k[n] - k[j]) / (k[n] - k[1])
      pmax(u - k[j], 0)^power - share * pmax(u - k[1], 0)^power - (1 - share) * pmax(u - k[n], 0)^power
    }
    bends <- function(power) Reduce(`+`, lapply(seq_len(n - 2) + 1, function(j) p[j + 1] * bend(j, power)), 0)
    H <- exp(p[1] + p[2] * u + bends(3))
    return(list(H = H, slope = H * (p[2] + 3 * bends(2))))
  }
  sigma <- if (name == "exponential") 1 else exp(p[2])
  w <- (u - p[1]) / sigma
  q <- switch(name, gengamma = p[3], gamma = sigma, lognormal = , loglogistic = 0, 1)
  if (name == "loglogistic") {
    logs <- cbind(plogis(-w, log.p = TRUE), dlogis(w, log = TRUE))
  } else if (q == 0) {
    logs <- cbind(pnorm(-w, log.p = TRUE), dnorm(w, log = TRUE))
  } else {
    g <- exp(q * w) / q^2
    logs <- cbind(pgamma(g, q^-2, lower.tail = q < 0, log.p = TRUE),
                  log(abs(q)) + (q * w - log(q^2)) / q^2 - g - lgamma(q^-2))
  }
  list(H = -logs[, 1], slope = exp(logs[, 2] - logs[, 1]) / sigma)
}

# Each risk is the integral of S dH, which is taken in log time.
parametric_risks <- function(model, patient, time) {
  hazards <- Map(function(cause, name, knots) {
    own <- Filter(function(each) each$cause == cause, model$predictors)
    p <- sapply(own, eta, model, patient, time)
    function(u) parametric_hazard(name, p, unlist(knots), u)
  }, model$causes, model$distributions, model$knots)
  total <- function(u) Reduce(`+`, lapply(hazards, function(of) of(u)$H))
  start <- sum(model$start)
  before <- if (start > 0) total(log(start)) else 0
  sapply(hazards, function(of) {
    density <- function(u) ifelse(total(u) - before > 700, 0, of(u)$slope * exp(before - total(u)))
    edges <- unique(pmax(log(start), log(time) - c(100, 30, 10, 3, 1, 0)))
    pieces <- Map(function(a, b) integrate(density, a, b, rel.tol = 1e-11)$value, head(edges, -1), edges[-1])
    sum(unlist(pieces))
  })
}

# One patient's risk of each cause by one time.
risks <- function(model, patient, time) {
  stopifnot("cif" %in% model$kinds, is.null(model$times) || time %in% unlist(model$times))
  if (model$model == "parametric") return(parametric_risks(model, patient, time))
  if (model$model == "risk_regression") {
    return(make.link(model$link)$linkinv(eta(model$predictors[[1]], model, patient, time)))
  }
  stopifnot(model$model %in% c("cox", "fine_gray"))
  stratum <- lapply(model$strata, function(name) value(list("factor", name), model, patient))
  baseline <- Find(function(b) all(unlist(Map(`==`, b$stratum, stratum))), model$baselines)
  times <- as.numeric(baseline$time)
  hazards <- do.call(cbind, Map(
    function(steps, predictor) as.numeric(steps) * exp(eta(predictor, model, patient, times)),
    baseline$hazard, model$predictors
  ))[times <= time * (1 + 1.5e-8), , drop = FALSE]
  if (model$model == "fine_gray") return(1 - exp(-colSums(hazards)))
  total <- rowSums(hazards)
  colSums(hazards * exp(total - cumsum(total)) * ifelse(total > 0, -expm1(-total) / total, 1))
}
