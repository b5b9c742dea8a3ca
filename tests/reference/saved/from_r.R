# Predicts from the saved files by ../saved_model.R, and writes from_r.json. Run it in this folder.
source("../saved_model.R")
patients <- read.csv("patients.csv")
patients$flag <- as.logical(patients$flag)
found <- list()
for (name in c("cox_1", "cox_times_1", "fine_gray_1", "lasso_1", "risk_regression_1",
               "parametric_2")) {
  model <- jsonlite::read_json(paste0(name, ".json"))
  times <- if (is.null(model$times)) c(2, 6, 12) else unlist(model$times)
  found[[name]] <- unlist(lapply(seq_len(nrow(patients)), function(row) {
    do.call(rbind, lapply(times, function(time) risks(model, patients[row, ], time)))
  }))
}
jsonlite::write_json(found, "from_r.json", digits = NA)
