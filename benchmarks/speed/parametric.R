# Times a fit to each cause: Rscript parametric.R PEER TABLE ROUNDS. It prints the best seconds,
# and then each cause's coefficients of x and age.
given <- commandArgs(TRUE)
package <- if (given[1] == "stpm2") "rstpm2" else "flexsurv"
if (!suppressMessages(require(package, character.only = TRUE, quietly = TRUE))) quit()
d <- read.csv(given[2])
fit <- function(cause) {
  d$status <- 1 * (d$event == cause)
  f <- Surv(time, status) ~ x + age
  if (given[1] == "stpm2") return(stpm2(f, data = d, df = 3)@coef[c("x", "age")])
  coef(flexsurvreg(f, data = d, dist = "gengamma"))[c("x", "age")]
}
seconds <- Inf
for (round in seq_len(as.integer(given[3]))) {
  seconds <- min(seconds, system.time(found <- sapply(1:max(d$event), fit))[["elapsed"]])
}
cat(seconds, format(found, digits = 10))
