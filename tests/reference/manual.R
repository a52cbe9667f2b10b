# Each row of docs/from-r-and-sas.rst, and each difference that it lists, as R has it.
# tests/test_manual.py makes the same calls in agcm.
source("record.R")
emm_options(lmer.df = "satterthwaite")
fev <- load_data("fev.csv", "FEV1")
fev <- transform(fev, male = as.numeric(SEX == "Male"))
dental <- load_data("dental_missing.csv", "distance")
dental <- transform(dental, visit = factor(age), step = age / 2 - 3, w = 1 + row %% 3)
pigs <- subset(load_data("dietox.csv", "Weight"), Time %in% c(1, 4, 8, 12))
pigs <- transform(pigs, Pig = factor(Pig), Litter = factor(Litter), step = as.integer(factor(Time)))
ovary <- load_data("ovary.csv", "follicles")

likelihood <- function(m) as.numeric(logLik(m))
mixed <- function(formula, d, ...) do.call(lmerTest::lmer, list(formula, d, ..., control = lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10))))
line <- distance ~ group * age
by_gls <- function(..., fixed = line, d = dental) likelihood(do.call(gls, list(fixed, d, ...)))
by_lme <- function(..., fixed = line, d = dental) likelihood(do.call(lme, list(fixed, d, ..., control = lmeControl(maxIter = 500, msMaxIter = 500))))
with_term <- function(term) as.formula(paste("distance ~ group * age +", term))
by_mmrm <- function(term, ...) likelihood(do.call(mmrm, list(with_term(term), dental, ...)))
by_visit <- varIdent(form = ~ 1 | visit)
steps <- ~ step | subject
correlations <- list(cs = corCompSymm(form = steps), ar1 = corAR1(form = steps), toep = corARMA(form = steps, p = 3))

# The log-likelihoods of each row's counterparts.
models <- list(
  saturated = list(mmrm = likelihood(mmrm(distance ~ group * visit + us(visit | subject), dental, reml = FALSE)),
                   nlme = by_gls(corSymm(form = steps), by_visit, method = "ML", fixed = distance ~ group * visit)),
  ml = list(mmrm = by_mmrm("us(visit | subject)", reml = FALSE), nlme = by_gls(corSymm(form = steps), by_visit, method = "ML")),
  "ml, random" = list(lme4 = likelihood(mixed(with_term("(1 | subject)"), dental, REML = FALSE))),
  us = list(mmrm = by_mmrm("us(visit | subject)"), nlme = by_gls(corSymm(form = steps), by_visit)),
  ad = list(mmrm = by_mmrm("ad(visit | subject)")), adh = list(mmrm = by_mmrm("adh(visit | subject)")),
  exp = list(mmrm = by_mmrm("sp_exp(age | subject)"), nlme = by_gls(corCAR1(form = ~ age | subject))),
  gau = list(nlme = by_gls(corGaus(form = ~ Time | Mare, nugget = TRUE), fixed = follicles ~ Time, d = ovary)),
  lines = list(nlme = by_lme(random = ~ age | subject), lme4 = likelihood(mixed(with_term("(age | subject)"), dental))),
  blocks = list(nlme = by_lme(random = list(subject = pdDiag(~ age))), lme4 = likelihood(mixed(with_term("(age || subject)"), dental))),
  sites = list(nlme = by_lme(random = ~ 1 | Litter, fixed = Weight ~ Evit * Time, d = pigs),
               lme4 = likelihood(mixed(Weight ~ Evit * Time + (1 | Litter), pigs))),
  nested = list(nlme = by_lme(random = ~ 1 | Litter / Pig, fixed = Weight ~ Evit * Time, d = pigs),
                lme4 = likelihood(mixed(Weight ~ Evit * Time + (1 | Litter / Pig), pigs))),
  "sites, us" = list(nlme = by_lme(random = ~ 1 | Litter, correlation = corSymm(form = ~ step | Litter / Pig),
                                   weights = varIdent(form = ~ 1 | step), fixed = Weight ~ Evit * Time, d = pigs)),
  varIdent = list(nlme = by_gls(weights = varIdent(form = ~ 1 | group))),
  varExp = list(nlme = by_gls(weights = varExp(form = ~ age))),
  varPower = list(nlme = by_gls(weights = varPower(form = ~ age))),
  weights = list(nlme = by_lme(random = ~ 1 | subject, weights = varFixed(~ 1 / w)),
                 lme4 = likelihood(mixed(with_term("(1 | subject)"), dental, weights = dental$w))),
  "weights, us" = list(mmrm = by_mmrm("us(visit | subject)", weights = dental$w)),
  "by group" = list(mmrm = by_mmrm("us(visit | group / subject)")))
for (name in names(correlations)) for (h in c("", "h")) models[[paste0(name, h)]] <- list(
  mmrm = by_mmrm(paste0(name, h, "(visit | subject)")), nlme = by_gls(correlations[[name]], if (h == "h") by_visit))

# The difference in slopes, and the joint test of equal lines.
slope <- c(0, 0, 0, 1); both <- rbind(c(0, 1, 0, 0), slope)
tested <- function(...) {
  m <- mmrm(with_term("us(visit | subject)"), dental, ...); t <- df_1d(m, slope); f <- df_md(m, both)
  list(se = t$se, df = t$df, fvalue = f$f_stat, df_denom = f$denom_df)
}
errors <- list("kenward-roger" = tested(method = "Kenward-Roger", vcov = "Kenward-Roger-Linear"),
               "mmrm's Kenward-Roger" = tested(method = "Kenward-Roger"), satterthwaite = tested(),
               robust = tested(vcov = "Empirical-Bias-Reduced"), empirical = tested(vcov = "Empirical"))
lines <- mixed(with_term("(age | subject)"), dental)
for (ddf in c("Satterthwaite", "Kenward-Roger")) {
  t <- contest1D(lines, slope, ddf = ddf); f <- contestMD(lines, both, ddf = ddf)
  errors[[paste("lmerTest's", ddf)]] <- list(se = t[["Std. Error"]], df = t$df, fvalue = f[["F value"]], df_denom = f$DenDF)
}

trial <- function(mean, ...) do.call(mmrm, list(as.formula(paste(mean, "+ us(AVISIT | USUBJID)")), fev, ..., optimizer = "nlminb"))
rows <- function(x, ...) {
  s <- summary(x, infer = TRUE, ...)
  list(estimate = s[[attr(s, "estName")]], se = s$SE, df = s$df, pvalue = s$p.value)
}
last <- list(AVISIT = "VIS4")
# Not by `at`, under which proportional weights would count the last visit's rows only.
arms <- function(m, ...) update(subset(emmeans(m, ~ ARMCD * AVISIT, ...), AVISIT == "VIS4"), adjust = "none")
# emmeans integrates by simulation, to 1e-3, so its p-values are averaged.
by_mvt <- function(x, ...) modifyList(rows(x), list(pvalue = rowMeans(sapply(1:100, function(i) rows(x, adjust = "mvt", ...)$pvalue))))
m <- trial("FEV1 ~ ARMCD * AVISIT + RACE + SEX + FEV1_BL")
gap <- pairs(arms(m), reverse = TRUE); races <- emmeans(m, ~ RACE, at = last)
by_weight <- trial("FEV1 ~ ARMCD * AVISIT + RACE + FEV1_BL", weights = fev$WEIGHT)
by_weight_lme4 <- mixed(FEV1 ~ ARMCD * AVISIT + RACE + FEV1_BL + (1 | USUBJID), fev, weights = fev$WEIGHT)
binary <- trial("FEV1 ~ ARMCD * AVISIT + ARMCD * male")
set.seed(1)
questions <- list(
  pairs = rows(pairs(arms(m))),
  equal = rows(arms(m)), observed = rows(arms(m, weights = "proportional")),
  "of, by" = rows(emmeans(m, ~ SEX | ARMCD, at = last)),
  response = rows(arms(trial("log(FEV1) ~ ARMCD * AVISIT")), type = "response"),
  greater = rows(gap, side = ">", null = 2), less = rows(gap, side = "<", null = 6),
  "greater, delta" = rows(gap, side = ">", delta = 2), "less, delta" = rows(gap, side = "<", delta = 6),
  equivalence = rows(gap, delta = 7),
  slope = rows(emtrends(lines, ~ group, "age")),
  tukey = rows(pairs(races, reverse = TRUE)), dunnett = by_mvt(contrast(races, "trt.vs.ctrl")),
  dunnettx = rows(contrast(races, "trt.vs.ctrl")),
  "one-sided mvt" = by_mvt(pairs(races, reverse = TRUE), side = ">"),
  "one-sided tukey" = rows(pairs(races, reverse = TRUE), side = ">"),
  binary = rows(arms(binary)), logarithm = rows(arms(trial("FEV1 ~ ARMCD * AVISIT + log(FEV1_BL)"))),
  weighted = rows(arms(by_weight)), "weighted, observed" = rows(arms(by_weight, weights = "proportional")),
  "lme4, weighted" = rows(arms(by_weight_lme4)),
  "lme4, weighted, observed" = rows(arms(by_weight_lme4, weights = "proportional")))

terms <- car::Anova(trial("FEV1 ~ ARMCD * AVISIT + FEV1_BL"), type = 3)
old <- options(contrasts = c("contr.sum", "contr.poly"))
wald <- car::Anova(mixed(distance ~ group * visit + (1 | subject), dental), type = 3)[-1, ]
options(old)
us <- mmrm(with_term("us(visit | subject)"), dental)
curves <- lme(line, dental, ~ age | subject, control = lmeControl(maxIter = 500, msMaxIter = 500))
intercepts <- intervals(lme(line, dental, ~ 1 | subject))
members <- list(
  type_three = setNames(as.list(terms[["F"]]), rownames(terms)),
  type_three_wald = setNames(as.list(wald$Chisq / wald$Df), rownames(wald)),
  sigma = plain(mmrm::VarCorr(us)), sigma_marginal = plain(getVarCov(curves, "G01", type = "marginal")[[1]]),
  cov_re = plain(lme4::VarCorr(lines)$subject), cov_re_nlme = plain(getVarCov(curves)),
  intervals = plain(rbind(as.matrix(intercepts$reStruct$subject), intercepts$sigma)),
  subjects = rownames(lme4::ranef(lines)$subject), ranef = plain(as.matrix(lme4::ranef(lines)$subject)),
  fitted = unname(fitted(lines)), fitted_marginal = unname(predict(lines, re.form = NA)),
  llf_reml = likelihood(us), aic_reml = AIC(us))

write_json(list(models = models, errors = errors, questions = questions, members = members), "manual.json",
           auto_unbox = TRUE, digits = I(9), pretty = TRUE)
