# Smooths by mgcv, and Laplace fits by lme4. Run as: Rscript growth.R FOLDER_OF_DATA
# growth.json also has the "classes", each with the call to lcmm 2.2.2 that made it.
suppressMessages({library(mgcv); library(lme4); library(jsonlite)})

by_gamm <- function(path, y, group, subject, time, keep = NULL) {
  d <- read.csv(path, stringsAsFactors = TRUE)
  if (!is.null(keep)) d <- d[eval(str2lang(keep), d), ]
  d <- data.frame(y = d[[y]], g = factor(d[[group]]), id = factor(d[[subject]]), t = d[[time]])
  d$u <- as.numeric(scale(d$t)); k <- min(20, length(unique(d$t)))
  m <- gamm(y ~ g + s(t, by = g, bs = "cr", k = k), random = list(id = ~u), data = d, method = "REML")
  at <- round(unname(quantile(unique(d$t), c(0.05, 0.3, 0.6, 0.95))), 2)
  rows <- expand.grid(t = at, g = levels(d$g)); fitted <- predict(m$gam, rows, se.fit = TRUE)
  list(data = basename(path), rows = keep, source = "mgcv's gamm",
       model = list(formula = paste(y, "~", group), subject = subject, time = time, degree = "smooth", random = 1),
       fit = list(cov_type = "asymptotic"),
       expected = list(groups = levels(d$g), edf = unname(summary(m$gam)$edf) + 1, at = at,
                       estimate = as.numeric(fitted$fit), se = as.numeric(fitted$se.fit)))
}

by_nlmer <- function(path, start) {
  f <- deriv(~ a / (1 + exp(-k * (t - m))), c("a", "m", "k"), function(t, a, m, k) NULL)
  assign("f", f, globalenv())
  m <- nlmer(od ~ f(hour, a, m, k) ~ a + m + k | well, read.csv(path), start = start,
             control = nlmerControl(optimizer = "bobyqa", tolPwrss = 1e-12, optCtrl = list(maxfun = 1e5)))
  list(data = basename(path), source = "lme4's nlmer",
       model = list(formula = "od ~ 1", subject = "well", time = "hour", curve = "logistic"), fit = list(method = "ml"),
       expected = list(llf = as.numeric(logLik(m)), params = setNames(as.list(lme4::fixef(m)), c("asymptote", "inflection", "rate"))))
}

if (sys.nframe() == 0) {
  file <- function(name) file.path(commandArgs(TRUE)[1], name)
  cases <- read_json("growth.json")
  cases$smooths <- list(
    sitka = by_gamm(file("sitka.csv"), "size", "treat", "tree", "Time"),
    pigs = by_gamm(file("dietox.csv"), "Weight", "Evit", "Pig", "Time"))
  cases$laplace$wells <- by_nlmer(file("wells.csv"), c(a = 1.2, m = 11, k = 0.45))
  write_json(cases, "growth.json", digits = 8, auto_unbox = TRUE, null = "null", na = "null", pretty = TRUE)
}
