# Times mmrm and gls on one model. Arguments: a CSV (id, visit, y, x1, x2, ...), "us" or "cs", and
# the seconds after which to stop gls. Prints a line for each: name, seconds, estimates, errors.
suppressMessages({library(mmrm); library(nlme)})
arguments <- commandArgs(TRUE)
d <- read.csv(arguments[1]); d$id <- factor(d$id); d$position <- d$visit; d$visit <- factor(d$visit)
struct <- arguments[2]; patience <- as.numeric(arguments[3])
mean <- paste("y ~ 0 +", paste(grep("^x", names(d), value = TRUE), collapse = " + "))

by_mmrm <- function(...) function()
  summary(mmrm(as.formula(sprintf("%s + %s(visit | id)", mean, struct)), d, ...))$coefficients
peers <- list(
  "mmrm" = by_mmrm(),
  "mmrm KR" = by_mmrm(method = "Kenward-Roger", vcov = "Kenward-Roger-Linear"),
  "gls" = function() {
    setTimeLimit(elapsed = patience); on.exit(setTimeLimit())
    summary(gls(as.formula(mean), d, control = glsControl(maxIter = 500, msMaxIter = 500, apVar = FALSE),
      correlation = if (struct == "us") corSymm(form = ~ position | id) else corCompSymm(form = ~ 1 | id),
      weights = if (struct == "us") varIdent(form = ~ 1 | visit)))$tTable
  })

if (patience == 0) peers$gls <- NULL
for (name in names(peers)) {
  times <- c()
  repeat {
    start <- Sys.time()
    table <- tryCatch(suppressWarnings(suppressMessages(peers[[name]]())), error = function(e) NULL)
    times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
    if (is.null(table) || sum(times) > 5 || (sum(times) > 1.5 && length(times) >= 3)) break
  }
  cat(name, format(c(min(times), table[, 1], table[, 2]), digits = 12), sep = ","); cat("\n")
}
