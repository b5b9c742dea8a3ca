# Writes the awkward files in files/ that only R and haven can make. Run it from this folder.
library(haven)

d <- data.frame(
  day = as.Date(c("2020-12-31", NA, "1955-03-04")),
  moment = as.POSIXct(c("2020-12-31 15:04:05", NA, "1955-03-04 00:00:01"), tz = "UTC"),
  site = c("Köln", NA, "St \"A\", B"),
  count = c(1L, NA, 3L)
)
write_xpt(d, "files/kinds.xpt", version = 5)
write.table(d, "files/kinds.txt")

foreign <- d
foreign$arm <- labelled(c(2, tagged_na("a"), 1), c(low = 1, high = 2, refused = tagged_na("a")))
write_dta(foreign, "files/kinds.dta")
foreign$arm <- labelled_spss(c(2, 9, 1), c(low = 1, high = 2, refused = 9), na_values = 9)
foreign$age <- labelled_spss(c(50, -1, 60), na_range = c(-9, -1))
write_sav(foreign, "files/kinds.sav")

kinds <- foreign
kinds$stage <- factor(c("b", NA, "c"), c("c", "unused", "b"), ordered = TRUE)
kinds$flag <- c(TRUE, NA, FALSE)
kinds$weeks <- as.difftime(c(1.5, NA, 3), units = "weeks")
kinds$scaled <- scale(c(1, 2, 3))
kinds$code <- as.character(c(10, 2.5, 3))
kinds$outcome <- survival::Surv(1:3, c(1, 0, 1))
kinds <- tibble::as_tibble(kinds)
kinds$named <- c(a = 1L, b = NA, c = 3L)
saveRDS(kinds, "files/kinds.rds", compress = "xz")

other <- data.frame(x = 1:4, y = c(2, 1, 4, 3))
model <- lm(y ~ x, other)
increment <- function(x) x + 1
save(d, other, model, increment, file = "files/workspace.RData")

# R saves as.character of numbers as those numbers. The CSV has its own text, and its times in UTC.
late <- data.frame(
  whole = as.character(c(1L, NA, 100000L, -5L)),
  real = as.character(c(1 / 3, NA, 1e5, NaN)),
  more = as.character(c(0.1 + 0.2, -Inf, 123456.7, 1e-4)),
  number = c(1.5, NA, 2, 3)
)
clock <- c("2020-07-01 15:04:05", NA, "1955-03-04 00:00:01", "2020-11-01 00:30:00")
late$utc <- strptime(clock, "%Y-%m-%d %H:%M:%S", tz = "UTC")
late$local <- strptime(clock, "%Y-%m-%d %H:%M:%S", tz = "America/New_York")
saveRDS(late, "files/deferred.rds")
for (name in c("utc", "local")) late[[name]] <- format(as.POSIXct(late[[name]]), tz = "UTC")
write.csv(late, "files/deferred.csv", row.names = FALSE)

# Only the parts of a glm that a parser must step over, since the whole holds R's own code.
fit <- list(environment = .BaseNamespaceEnv, bytes = as.raw(1:3), call = quote(glm(y ~ x)))
save(fit, d, file = "files/fit.RData")
