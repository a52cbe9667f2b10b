# Argument: a CSV. Prints nlme's seconds for SITAR with five degrees of freedom.
suppressMessages({library(nlme); library(splines)})
d <- read.csv(commandArgs(TRUE)[1]); d$x <- d$time - mean(d$time)
knots <- quantile(d$x, 1:4 / 5); ends <- range(d$x) + c(-0.04, 0.04) * diff(range(d$x))
basis <- function(x) ns(x, knots = knots, Boundary.knots = ends)
shape <- function(x, s1, s2, s3, s4, s5, a, b, c)
  a + rowSums(cbind(s1, s2, s3, s4, s5) * basis((x - b) * exp(c)))
start <- unname(lm.fit(cbind(1, basis(d$x)), d$y)$coefficients)
cat(system.time(suppressWarnings(nlme(y ~ shape(x, s1, s2, s3, s4, s5, a, b, c), d,
  fixed = s1 + s2 + s3 + s4 + s5 + a + b + c ~ 1, random = a + b + c ~ 1 | subject,
  start = c(start[-1], start[1], 0, 0))))[["elapsed"]])
