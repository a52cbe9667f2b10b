# Argument: a CSV. Prints the least seconds of lmer's ML fit of a random quadratic.
suppressMessages(library(lme4))
d <- read.csv(commandArgs(TRUE)[1])
cat(min(replicate(4, system.time(suppressWarnings(suppressMessages(
  lmer(y ~ time + I(time^2) + (time + I(time^2) | subject), d, REML = FALSE))))[["elapsed"]])))
