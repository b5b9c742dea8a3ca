# Times riskRegression::Score for prediction.py: Rscript prediction.R FOLDER ROWS TIME...
# data.bin holds the columns time, event and, for each of two models, a risk at each time.
suppressMessages({library(riskRegression); library(prodlim); library(survival)})
arguments <- commandArgs(TRUE)
path <- file.path(arguments[1], "data.bin")
columns <- matrix(readBin(path, "double", file.size(path) / 8), as.integer(arguments[2]))
times <- as.numeric(arguments[-(1:2)])
scored <- function(rows) {
  risks <- lapply(c(full = 2, small = 2 + length(times)), function(k) columns[rows, k + seq_along(times)])
  data <- data.frame(time = columns[rows, 1], event = columns[rows, 2])
  Score(risks, Hist(time, event) ~ 1, data, times = times, cause = 1, summary = "ipa", contrasts = FALSE)
}
invisible(scored(1:1000))  # R loads and compiles
seconds <- system.time(result <- scored(seq_len(nrow(columns))))[["elapsed"]]
brier <- result$Brier$score[model != "Null model"]
writeBin(c(seconds, brier$Brier, result$AUC$score$AUC), file.path(arguments[1], "out.bin"))
