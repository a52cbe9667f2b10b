# Writes families.json: one-sided and pooled adjustments by emmeans. Rscript families.R DATA_FOLDER
suppressMessages({library(mmrm); library(emmeans); library(jsonlite)})
set.seed(1)
d <- read.csv(file.path(commandArgs(TRUE)[1], "chickweight.csv"))
d$Diet <- factor(d$Diet); d$Chick <- factor(d$Chick); d$v <- factor(d$Time)
fit <- mmrm(weight ~ Diet * v + us(v | Chick), d, method = "Kenward-Roger", vcov = "Kenward-Roger-Linear")

case <- function(adjust, alternative, at, family = "time") {
  grid <- emmeans(fit, ~ Diet | v, at = list(v = as.character(at)))
  rows <- if (adjust == "dunnett") contrast(grid, "trt.vs.ctrl") else contrast(grid, list(
    a = c(-1, 1, 0, 0), b = c(-1, 0, 1, 0), c = c(-1, 0, 0, 1), d = c(0, -1, 1, 0), e = c(0, -1, 0, 1), f = c(0, 0, -1, 1)))
  side <- c("two-sided" = "=", greater = ">", less = "<")[[alternative]]
  s <- summary(rows, infer = TRUE, adjust = "mvt", side = side, by = if (family == "time") "v")
  arguments <- list(adjust = adjust, alternative = alternative, at = at, family = family)
  if (adjust == "dunnett") arguments$reference <- 1
  list(arguments = arguments, pvalue = s$p.value,
       critical = abs((if (side == "<") s$upper.CL else s$lower.CL) - s$estimate) / s$SE)
}
write_json(list(case("dunnett", "greater", c(2, 21)), case("dunnett", "less", 0), case("tukey", "greater", 21),
                case("dunnett", "two-sided", c(18, 20, 21), "all"), case("dunnett", "greater", c(2, 21), "all"),
                case("tukey", "two-sided", c(18, 21), "all")),
           "families.json", auto_unbox = TRUE, digits = 6, pretty = TRUE)
