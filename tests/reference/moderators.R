# Simple slopes by emmeans, and the end of a Johnson-Neyman region.
suppressMessages({library(lmerTest); library(emmeans); library(jsonlite)})
d <- read.csv(file.path(commandArgs(TRUE)[1], "dietox.csv"))
control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10, maxfun = 1e6))
m <- lmer(Weight ~ Evit * Time * Start + I(Start^2) + (Time | Pig), d, control = control)
emm_options(lmer.df = "satterthwaite")
quietly <- function(x) as.data.frame(suppressMessages(x))
numbers <- function(x) unname(as.list(x[, match("SE", names(x)) + -1:1]))

in_time <- function(start) emtrends(m, ~ Evit | Start, "Time", at = list(Start = start))
in_start <- emtrends(m, ~ Evit | Time, "Start", at = list(Time = c(2, 10), Start = 25), delta.var = 1e-6)
values <- emmeans(m, ~ Start, at = list(Start = c(20, 30), Time = 6))
lower <- function(start) quietly(in_time(start))$lower.CL[1]
write_json(list(
  in_time = numbers(quietly(in_time(c(20, 30)))),
  in_start = numbers(quietly(in_start)),
  compared = numbers(quietly(contrast(values, "revpairwise"))),
  end = uniroot(lower, c(-200, 25), tol = 1e-9)$root
), "moderators.json", digits = 9, auto_unbox = TRUE, pretty = TRUE)
