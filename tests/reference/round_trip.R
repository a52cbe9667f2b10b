# Runs each formula that a summary says is R's, exactly as printed, with its line breaks.
# Reads the formulas from round_trip.json, and writes R's REML value and fitted means beside them.
# `python -m tests.report.test_r_syntax` puts today's formulas there.
suppressMessages({library(lme4); library(nlme); library(jsonlite)})
invisible(Sys.setlocale("LC_CTYPE", "C.UTF-8"))
invisible(Sys.setlocale("LC_COLLATE", "C"))
d <- read.csv("formulas.csv", check.names = FALSE)
control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10, maxfun = 1e6),
                       check.conv.singular = "ignore", check.rankX = "silent.drop.cols", calc.derivs = FALSE)

run <- function(case) {
  parsed <- parse(text = case$formula)
  stopifnot(length(parsed) == 1)
  formula <- eval(parsed[[1]])
  if ("|" %in% all.names(formula)) {
    m <- lmer(formula, d, control = control)
    means <- predict(m, re.form = NA)
  } else {  # by way of the design matrix, because gls() cannot read backticks
    frame <- model.frame(formula, d)
    X <- model.matrix(formula, frame)
    used <- data.frame(y = as.numeric(model.response(frame)), d[rownames(frame), c("id", "t")])
    used$X <- X[, sort(qr(X)$pivot[seq_len(qr(X)$rank)])]
    m <- gls(y ~ 0 + X, used, correlation = corCAR1(form = ~ t | id))
    means <- fitted(m)
  }
  list(formula = case$formula, llf_reml = as.numeric(logLik(m)),
       means = as.numeric(means)[seq(1, length(means), by = 11)])
}
write_json(lapply(read_json("round_trip.json"), run), "round_trip.json", auto_unbox = TRUE,
           digits = I(9), pretty = TRUE)
