# Arguments: a CSV, and "time", "serial", "sites" or "maxima".
# "time" prints lmerTest's least seconds to p-values for a random line, and its REML log-likelihood.
# "serial" prints the same of one run of lme with corCAR1, and "sites" the seconds of one of lmer.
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
} else if (arguments[2] == "serial") {
  seconds <- system.time(summary(fit <- nlme::lme(y ~ 0 + group + group:time, d, ~ time | subject,
    nlme::corCAR1(form = ~ time | subject), control = list(opt = "optim"))))[["elapsed"]]
  cat(format(c(seconds, logLik(fit)), digits = 15), sep = ",")
} else if (arguments[2] == "sites") {
  cat(system.time(lme4::lmer(y ~ (group + factor(site)) * time + (time | subject), d))[["elapsed"]])
} else for (own in split(d, d$study)) {
  formula <- as.formula(paste("y ~ 0 + group + group:time +", own$effects[1]))
  fit <- tryCatch(quietly(lme4::lmer(formula, own)), error = function(e) NULL)
  cat(own$study[1], if (is.null(fit)) "nan" else format(logLik(fit), digits = 15), sep = ","); cat("\n")
}
