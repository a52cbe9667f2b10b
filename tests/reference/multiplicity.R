# Writes multiplicity.json: emmeans' Tukey and Dunnett comparisons of the saturated chickweight fit.
# From this folder: Rscript multiplicity.R DATA_FOLDER
suppressMessages({library(mmrm); library(emmeans); library(jsonlite)})
d <- read.csv(file.path(commandArgs(TRUE)[1], "chickweight.csv"))
d[c("Chick", "Diet", "Time")] <- lapply(d[c("Chick", "Diet", "Time")], factor)
fit <- mmrm(weight ~ Diet * Time + us(Time | Chick), d, optimizer = c("nlminb", "BFGS"),
            method = "Kenward-Roger", vcov = "Kenward-Roger-Linear")
means <- emmeans(fit, ~ Diet | Time)
means <- subset(means, Time %in% c("10", "21"))
means <- update(means, by.vars = "Time")

rows <- function(method, adjust) {
  set.seed(1)
  s <- summary(contrast(means, method, adjust = adjust), infer = TRUE)
  pair <- do.call(rbind, strsplit(gsub("Diet", "", s$contrast), " - "))
  data.frame(group = as.integer(pair[, 1]), reference = as.integer(pair[, 2]),
             time = as.numeric(as.character(s$Time)), estimate = s$estimate, se = s$SE, df = s$df,
             lower = s$lower.CL, upper = s$upper.CL, pvalue = s$p.value)
}

# emmeans' "dunnettx" approximates Dunnett's distribution, and its "mvt" integrates it by Monte
# Carlo on whole degrees of freedom. `exact` is mvtnorm's deterministic value for three comparisons.
exact <- rows("trt.vs.ctrl", "none")
V <- vcov(contrast(means, "trt.vs.ctrl"))
for (i in seq_len(nrow(exact))) {
  family <- exact$time == exact$time[i]; R <- cov2cor(V[family, family]); df <- exact$df[i]
  corners <- as.matrix(expand.grid(c(1, -1), c(1, -1), c(1, -1)))
  inside <- function(c) sum(apply(corners, 1, function(s)
    prod(s) * mvtnorm::pmvnorm(upper = c * s, corr = R, algorithm = mvtnorm::TVPACK(1e-10))))
  tail <- function(t) integrate(function(x) dchisq(x, df) * (1 - sapply(t * sqrt(x / df), inside)),
                                0, qchisq(1 - 1e-12, df), rel.tol = 1e-8)$value
  margin <- uniroot(function(t) tail(t) - 0.05, c(2, 3), tol = 1e-8)$root * exact$se[i]
  exact[i, c("lower", "upper", "pvalue")] <-
    c(exact$estimate[i] + c(-1, 1) * margin, tail(abs(exact$estimate[i] / exact$se[i])))
}

versions <- sapply(c("base", "mmrm", "emmeans", "mvtnorm"), function(p) as.character(packageVersion(p)))
write_json(list(versions = as.list(versions), tukey = rows("revpairwise", "tukey"),
                dunnettx = rows("trt.vs.ctrl", "dunnettx"), mvt = rows("trt.vs.ctrl", "mvt"), exact = exact),
           "multiplicity.json", auto_unbox = TRUE, digits = I(10), pretty = TRUE)
