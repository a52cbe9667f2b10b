# Sites within regions as fixed effects, by lmerTest and emmeans. Writes nested.json with its data.
# `site` has labels that are unique, and `number` has the same sites numbered within each region.
suppressMessages({library(lmerTest); library(emmeans); library(jsonlite)})
emm_options(lmer.df = "satterthwaite", msg.nesting = FALSE, msg.interaction = FALSE)
set.seed(1)
sites <- data.frame(region = rep(c("east", "north", "south", "west"), c(3, 2, 4, 1)),
                    site = paste0("s", c(4, 0, 7, 2, 9, 1, 3, 6, 8, 5)))
sites$number <- paste0("n", ave(1:10, sites$region, FUN = seq_along))
people <- sites[rep(1:10, c(7, 5, 9, 6, 11, 5, 8, 6, 7, 6)), ]
people$id <- seq_len(nrow(people))
people$arm <- c("a", "b")[1 + people$id %% 2]
people$x <- round(rnorm(nrow(people)), 2)
d <- merge(people, data.frame(time = 0:3))
d$y <- round(with(d, time * (1 + (arm == "b") / 2) + x + rnorm(10)[factor(site)] * (1 + time / 3) +
                    rnorm(max(id))[id] + rnorm(nrow(d))), 2)
d <- d[runif(nrow(d)) > 0.15, ]
d <- d[order(d$id, d$time), ]
control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10), check.rankX = "silent.drop.cols")

rows <- function(grid, ...) {
  s <- as.data.frame(summary(grid, infer = TRUE, ...)); se <- match("SE", names(s))
  cbind(s[seq_len(se - 2)], estimate = s[[se - 1]], se = s$SE, df = s$df, pvalue = s$p.value)
}
# Each later level less the earlier, with Tukey's adjustment.
differences <- function(grid) transform(rows(pairs(grid)), estimate = -estimate)
case <- function(fixed, inner) {
  formula <- paste("y ~", gsub("site", inner, fixed), "+ (1 | id)")
  m <- lmer(as.formula(formula), d, control = control)
  at <- function(time, ...) ref_grid(m, at = list(time = time, ...), nesting = paste(inner, "%in% region"))
  grid <- at(2)
  tests <- as.data.frame(joint_tests(at(c(-1, 1), x = c(-1, 1))))
  list(formula = formula, inner = inner, llf_reml = as.numeric(logLik(m)),
       params = as.list(fixef(m)), fitted = unname(predict(m, re.form = NA)),
       arm = rows(emmeans(grid, "arm")), region = rows(emmeans(grid, "region")),
       arm_by_region = rows(emmeans(grid, "arm", by = "region")),
       site = rows(emmeans(grid, c(inner, "region"))),
       site_pairs = differences(emmeans(grid, inner, by = "region")),
       region_pairs = differences(emmeans(grid, "region")),
       tests = data.frame(term = tests[[1]], df_num = tests$df1, fvalue = tests$F.ratio))
}
formulas <- c("arm * time + x + region/site", "arm + (region/site) * time", "(arm + region/site) * time",
              "arm * (region/site) + time")
cases <- list()
for (fixed in formulas) for (inner in c("site", "number")) cases <- c(cases, list(case(fixed, inner)))
write_json(list(data = as.list(d), cases = cases), "nested.json", auto_unbox = TRUE, digits = I(9))
