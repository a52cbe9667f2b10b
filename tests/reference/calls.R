# Every R function that a formula may call, with each argument by position and by name.
# Writes calls.json: for each term, a few rows of its columns in R's model matrix.
suppressMessages({library(splines); library(jsonlite)})
invisible(Sys.setlocale("LC_COLLATE", "C"))
d <- read.csv("formulas.csv")
d$w <- d$dry.w
d$k <- (d$t + d$id) %% 3 + 1
d$flag <- d$w > 1.5

of_one <- c("abs", "log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "sin", "cos", "tan",
            "tanh", "atan", "floor", "ceiling", "round", "as.numeric")
terms <- c(
  sprintf("%s(w)", of_one), sprintf("%s(x=w)", of_one), "sign(w - 1.5)", "sign(x=w - 1.5)",
  sprintf("%s(w > 1.5)", c("abs", "exp", "sqrt", "floor", "sign", "round", "scale", "as.numeric")),
  "log(w, 3)", "log(w, base=3)", "log(base=3, w)", "log(base=2, x=w)", "log(w, 10)", "log(w, b=3)",
  "log(w, exp(1))", "log(w, x + 1)",
  "round(w, 1)", "round(w, 2)", "round(w, digits=1)", "round(digits=1, w)", "round(30 * w, -1)",
  "round(t / 20 + 0.1, 1)", "round(t / 2)",
  "pmax(w)", "pmax(w, 1.5)", "pmax(w, x, 2)", "pmin(w, 1.5)", "pmin(w, x, t, 2)",
  "pmax(w, 1.5, na.rm=TRUE)", "pmin(w, 1.5, na.rm=TRUE)", "pmax(w > 1.5, t > 3)",
  "I(w - min(w))", "I(x / max(x))", "I(w / max(w, 9))", "I(x / sum(x))", "I(x - mean(x))",
  "ifelse(w > 1.5, x, 0)", "ifelse(test=w > 1.5, yes=x, no=0)", "ifelse(no=0, w > 1.5, x)",
  "ifelse(flag, x, w)", "ifelse(dose - 1, x, w)", 'ifelse(w > 1.5, "b", "a")',
  "ifelse(w > 1.5, T > 2, F)", "ifelse(flag == TRUE, x, 0)", "ifelse(flag == F, x, 0)",
  "I((t > 2) + (t > 4))", "I((t > 2) - (t > 4))", "I((t > 2) * flag)", "I(-(t > 2))",
  "I((t > 2) * (w > 1.5) + flag + (x > 2))", "I(ifelse(flag, TRUE, FALSE) + (t > 2))",
  'I((arm == "b") * (t > 2)):x', "I(2^(t > 2))", "I((t > 2) / 2)",
  "scale(w)", "scale(x)", "scale(x=w)", "scale(t, 2, FALSE)", "scale(t, 2, 4)", "scale(t, 2)",
  "scale(t, center=2)", "scale(t, center=-2, scale=F)", "scale(t, scale=4)", "scale(t, scale=1)",
  "scale(t, center=1, scale=1)", "scale(t, 0, 2)", "scale(x, FALSE)", "scale(x, T, F)",
  "scale(x, center=FALSE, scale=FALSE)", "scale(x, scale=FALSE)", "scale(scale=FALSE, x, 3)",
  "scale(w, min(w), max(w) - min(w))", "scale(w, cent=1)", "I(scale(x)^2)", "scale(log(x))",
  "poly(w)", "poly(w, 2)", "poly(x, degree=3)", "poly(degree=2, x=w)", "poly(t, 2, raw=TRUE)",
  "poly(t, 2, raw=T)", "poly(t, 2, raw=F)", "poly(t, raw=TRUE, 2)", "poly(t, 2, simple=TRUE)",
  "poly(t, 2, coefs=NULL)", "poly(t, w, degree=2)",
  sprintf(c("%s(w)", "%s(w, 4)", "%s(x, df=5)", "%s(df=4, x=w)", "%s(w, NULL, 1.5)", "%s(w, knots=1.5)",
            "%s(w - 3, knots=-1.5)", "%s(w, knots=c(1.8, 1.2))", "%s(w, df=4, knots=1.5)",
            "%s(w, 4, intercept=FALSE)", "%s(w, 4, intercept=F)", "%s(w, 4, Boundary.knots=c(-1, 9))",
            "%s(w, 4, Boundary.knots=c(9, -1))", "%s(w, 4, Boundary.knots=c(1.2, 1.8))", "%s(w, 4, Bound=c(0, 9))"),
          rep(c("ns", "bs"), each = 15)),
  "ns(w, 3, NULL, FALSE, c(0, 9))", "0 + ns(w, 3, NULL, TRUE)", "0 + ns(w, 3, intercept=TRUE)",
  "bs(w, 4, NULL, 2)", "bs(w, degree=2)", "bs(t, NULL, 2.5, 1)", "bs(w, 4, NULL, 2, FALSE, c(0, 9))",
  "0 + bs(t, 5, NULL, 2, TRUE)", "0 + bs(t, intercept=T)", "bs(w, 4, warn.outside=FALSE)", "bs(t)",
  "factor(k)", "factor(x=k)", "as.factor(k)", "as.factor(x=k)", "factor(k, c(3, 1, 2))",
  "factor(k, levels=c(2, 3, 1))",
  "factor(levels=c(2, 1, 3), k)", 'factor(k, c("3", "1", "2"))', "factor(k, c(3, 1, 2, 4))",
  'factor(k, c(1, 2, 3), c("a", "b", "b"))', 'factor(k, labels=c("a", "b", "b"))',
  "factor(k, exclude=NULL)", "factor(k, ordered=TRUE)", "factor(k, nmax=9)",
  'relevel(factor(k), "2")', 'relevel(ref="3", x=factor(k))', "relevel(factor(k), 2)",
  'relevel(factor(k, c(3, 2, 1)), ref="1")', "as.numeric(factor(k))", "as.numeric(x=factor(k))",
  sprintf("C(factor(k), contr.%s)", c("sum", "helmert", "poly", "treatment", "SAS")),
  "C(factor(k), contr=contr.sum)", "C(object=factor(k), contr.sum)", "C(factor(k), sum)",
  "C(factor(k), contr.poly, 1)", "C(factor(k), contr.poly, how.many=1)",
  "C(factor(k), contr.treatment, base=2)", "I(x=w)")

rows <- seq(1, nrow(d), by = 13)
columns <- function(term) {
  formula <- as.formula(paste("~", term))
  X <- suppressWarnings(model.matrix(formula, model.frame(formula, d, drop.unused.levels = TRUE)))
  unname(X[rows, , drop = FALSE])
}
writeLines(sprintf("{\n%s\n}", paste0(sapply(terms, toJSON, auto_unbox = TRUE), ": ",
  sapply(terms, function(term) toJSON(columns(term), digits = I(9))), collapse = ",\n")), "calls.json")
