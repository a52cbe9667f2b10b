# Argument: a CSV. Prints nlme's seconds for a logistic curve, and its log-likelihood.
suppressMessages(library(nlme))
d <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
seconds <- system.time(fit <- suppressWarnings(nlme(
  y ~ asymptote / (1 + exp(-rate * (time - inflection))), d,
  fixed = asymptote + inflection + rate ~ 0 + group, random = asymptote + inflection + rate ~ 1 | subject,
  start = rep(c(20, 4.5, 1), each = 2)
)))[["elapsed"]]
cat(format(c(seconds, logLik(fit)), digits = 15), sep = ",")
