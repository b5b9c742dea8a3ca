# Predicts by saved_model.R from each of R's types of column, and writes saved_types.json.
# tests/models/saved/test_round_trips.py has the fit. Run it in this folder, with the file it saves.
source("saved_model.R")
model <- jsonlite::read_json(commandArgs(TRUE)[1])
patient <- list(
  start = as.Date("2015-06-01"), zoned = as.POSIXct("2015-06-01 09:00", "Asia/Tokyo"),
  birth = as.POSIXct("1950-02-21", "America/New_York"), wait = as.difftime(36, units = "hours"),
  cells = 90000L, volume = 80000L, g = factor("q"), flag = TRUE
)
jsonlite::write_json(risks(model, patient, 6), "saved_types.json", digits = NA)
