# Writes the bundled tables from R's survival package. Run it in this folder: Rscript export.R
library(survival)
save <- function(table, name) write.csv(table, paste0(name, ".csv"), row.names = FALSE, na = "", quote = FALSE)

mgus2$time <- ifelse(mgus2$pstat == 1, mgus2$ptime, mgus2$futime)
mgus2$event <- ifelse(mgus2$pstat == 1, "progression", ifelse(mgus2$death == 1, "death", "censored"))
save(mgus2, "mgus2")
save(transplant, "transplant")
save(rotterdam, "rotterdam")
