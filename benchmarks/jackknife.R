# Prints the seconds of all mmrm's refits of fev.csv, each without one subject. Argument: the CSV.
suppressMessages(library(mmrm))
d <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE); d <- d[!is.na(d$FEV1), ]
refit <- function(id) mmrm(FEV1 ~ (ARMCD + FEV1_BL) * AVISIT + us(AVISIT | USUBJID), d[d$USUBJID != id, ])
invisible(refit("")); ids <- unique(d$USUBJID)
cat(system.time(for (id in ids) refit(id))[["elapsed"]])
