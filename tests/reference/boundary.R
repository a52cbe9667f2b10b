# Kenward-Roger tests where a variance is estimated as zero, by lme4 and pbkrtest.
# Each case keeps its data, which are drawn until the fit is singular. Four litters have gaps,
# because pbkrtest's formula is 0 / 0 at exactly two degrees of freedom.
suppressMessages({library(lme4); library(pbkrtest); library(jsonlite)})
set.seed(1)
designs <- list(
  list(bars = "(1 | id) + (1 | litter)", model = list(random = 0, cluster = "litter")),
  list(bars = "(1 | id)", model = list(random = 0)),
  list(bars = "(week | id)", model = list(random = 1)),
  list(bars = "(week || id)", model = list(random = list("1", "0 + week"))),
  list(bars = "(1 | id) + (week | litter)",
       model = list(random = 0, cluster = "litter", cluster_random = 1)),
  list(bars = "(week | id) + (1 | litter)", model = list(random = 1, cluster = "litter")))
control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10),
                       check.conv.singular = "ignore")

draw <- function(litters, missed, subject_sd) {
  d <- expand.grid(week = 0:3, pup = 1:3, litter = seq_len(litters))
  d$id <- (d$litter - 1) * 3 + d$pup
  d$diet <- ifelse(d$litter %% 2 == 1, "a", "b")
  d$y <- round(d$week + subject_sd * rnorm(max(d$id))[d$id] + rnorm(nrow(d)), 2)
  d[runif(nrow(d)) >= missed, c("id", "litter", "week", "diet", "y")]
}

cases <- list()
for (design in designs) for (size in list(c(4, 0.15), c(6, 0))) {
  formula <- as.formula(paste("y ~ diet * week +", design$bars))
  repeat {
    d <- draw(size[1], size[2], if (design$bars == "(1 | id)") 0 else 1)
    fit <- suppressWarnings(lmer(formula, d, control = control))
    if (isSingular(fit, 1e-7)) break
  }
  unit <- diag(4)
  adjusted <- vcovAdj(fit)
  joint <- KRmodcomp(fit, unit[c(2, 4), ])$test["Ftest", ]
  cases[[length(cases) + 1]] <- list(
    bars = design$bars, model = design$model, data = as.list(d), llf_reml = logLik(fit)[1],
    se = sqrt(diag(as.matrix(adjusted))),
    df = sapply(1:4, function(j) Lb_ddf(unit[j, , drop = FALSE], vcov(fit), adjusted)),
    equal_curves = c(joint$stat, joint$ndf, joint$ddf, joint$p.value))
}
writeLines(sapply(cases, toJSON, auto_unbox = TRUE, digits = 10), "boundary.jsonl")
