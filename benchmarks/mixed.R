# Arguments: a CSV, and "time" or "maxima".
# "time" prints lmerTest's least seconds to p-values for a random line, and its REML log-likelihood.
# "maxima" prints each study's number and lme4's REML log-likelihood.
suppressMessages(library(lmerTest))
arguments <- commandArgs(TRUE); d <- read.csv(arguments[1])
quietly <- function(call) suppressWarnings(suppressMessages(call))

if (arguments[2] == "time") {
  times <- c()
  while (length(times) < 2 || sum(times) < 1.5) times <- c(times, system.time(quietly({
    fit <- lmerTest::lmer(y ~ 0 + group + group:time + (time | subject), d); coef(summary(fit))
  }))[["elapsed"]])
  cat(format(c(min(times), logLik(fit)), digits = 15), sep = ",")
} else for (own in split(d, d$study)) {
  formula <- as.formula(paste("y ~ 0 + group + group:time +", own$effects[1]))
  fit <- tryCatch(quietly(lme4::lmer(formula, own)), error = function(e) NULL)
  cat(own$study[1], if (is.null(fit)) "nan" else format(logLik(fit), digits = 15), sep = ","); cat("\n")
}
