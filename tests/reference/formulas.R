# Draws lme4 formulas at random, and records lmer's REML value and fitted means for each.
# Writes the simulated data to formulas.csv, and the answers to formulas.jsonl.
suppressMessages({library(lme4); library(jsonlite)})
invisible(Sys.setlocale("LC_CTYPE", "C.UTF-8"))
set.seed(1)
n <- 72
# Six blocks of two sites of six subjects. `plot` and `pup` restart in each block and site.
s <- data.frame(id = 1:n, block = rep(1:6, each = 12), site = paste0("s", rep(10:21, each = 6)),
                plot = rep(1:2, each = 6), pup = 1:6, arm = c("a", "b"),
                sex = sample(c("f", "m"), n, TRUE), dose = sample(3, n, TRUE), x = round(runif(n, 1, 3), 2))
s$region <- rep(c("east", "north", "west"), c(18, 24, 30))
s$clinic <- paste0("c", c(rep(1:3, each = 6), rep(1:4, each = 6), rep(1:5, each = 6)))
s$treated <- 1 * (s$arm == "b")
s$flag <- s$x > 2
s[["my arm"]] <- sample(c("low  dose of the drug that is on trial", 'the "high" dose', "St John's wort"), n, TRUE)
s[["größe (cm)"]] <- round(rnorm(n, 170, 8))
d <- s[rep(1:n, each = 5), ]
d$t <- 1:5
d$visit <- paste("Week", d$t)
d$dry.w <- round(runif(nrow(d), 1, 2), 2)
effect <- function(unit, sd) rnorm(length(unique(unit)), 0, sd)[factor(unit)]
d$yield <- round(with(d, 20 + t + effect(id, 1) + effect(id, 0.3) * t + effect(block, 1.5) + effect(site, 1) +
                        effect(site, 0.2) * t + effect(site, 1) * treated + rnorm(nrow(d))), 2)
d <- d[runif(nrow(d)) > 0.1, ]
# The same with some responses missing, from whose rows R still learns a spline's knots.
d$gappy <- ifelse(d$t > 3 & runif(nrow(d)) < 0.3, NA, d$yield)
write.csv(d, "formulas.csv", row.names = FALSE)
d <- read.csv("formulas.csv", check.names = FALSE)

times <- c("t", "poly(t, 2)", "log(t)", "t + I(t^2)", "factor(t)", "t + pmax(t - 3, 0)",
           "poly(t, 3, raw=TRUE)", "splines::ns(t, df=2)", "log(t, 2)", "1")
means <- c("arm * (%s)", "%s + factor(dose)", "(arm + x + %s)^2", "%s + sqrt(x) + log2(dry.w)",
           "as.factor(dose) + arm + %s", "%s + exp(-x) + pmin(dry.w, 1.5)", "arm * (%s) + poly(x, 2)",
           '%s + relevel(factor(dose), ref="2") + I(x > 2 & dry.w > 1.5)', "%s + `my arm` + `größe (cm)`",
           "arm * (%s) + region/site", "%s + region/clinic", "(region/clinic) * (%s)")
of_subjects <- c("(1 | id)", "(t | id)", "(t || id)", "(1 | id) + (0 + dry.w | id)", "(poly(t, 2) | id)")
with_clusters <- c("(1 | site/pup)", "(t | id) + (1 | site)", "(log(t) | site:pup) + (t || site)",
                   "(1 | block/plot/pup)", "(1 | block/site/id)", "(1 | block/plot) + (t | block:plot:pup)",
                   "(1 | id) + (t | site) + (1 | block)", "(1 | id) + (0 + treated | site)",
                   "(t | id) + (0 + treated | site) + (1 | block)")
formulas <- character()
while (length(formulas) < 150) {
  time <- sample(times, 1); mean <- sample(means, 1)
  if (grepl("^2", mean, fixed = TRUE) && grepl("+", time, fixed = TRUE)) next
  if (time == "1" && grepl("[*^]", mean)) next
  # Sites that are fixed effects leave nothing for random ones to explain.
  bars <- sample(c(of_subjects, if (!grepl("region", mean)) rep(with_clusters, 2)), 1)
  response <- sample(c("yield", "log(yield)"), 1)
  formulas <- union(formulas, paste(response, "~", sprintf(mean, time), "+", bars))
}
# One optimiser alone stops at a lower peak for a few of them, so the best of three is kept.
optimisers <- list(bobyqa = list(rhoend = 1e-10, maxfun = 1e6),
                   nloptwrap = list(xtol_abs = 1e-10, ftol_abs = 1e-12, xtol_rel = 0),
                   Nelder_Mead = list(FtolAbs = 1e-12, XtolRel = 1e-10, maxfun = 1e5))
writeLines(sapply(formulas, function(formula) {
  fits <- lapply(names(optimisers), function(name) lmer(as.formula(formula), d, control = lmerControl(
    optimizer = name, optCtrl = optimisers[[name]], calc.derivs = FALSE,
    check.conv.singular = "ignore", check.rankX = "silent.drop.cols")))
  m <- fits[[which.max(sapply(fits, logLik))]]
  toJSON(list(formula = formula, llf_reml = as.numeric(logLik(m)),
              means = unname(predict(m, re.form = NA))[seq(1, nrow(d), by = 11)]), auto_unbox = TRUE, digits = I(9))
}), "formulas.jsonl")
