# Argument: a CSV. Prints the seconds of gamm and of bam, with a + if bam was stopped.
suppressMessages(library(mgcv))
d <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE); d$subject <- factor(d$subject)
seconds <- system.time(gamm(y ~ group + s(time, by = group, bs = "cr", k = 20),
  random = list(subject = ~time), data = d, method = "REML"))[["elapsed"]]
cat("gamm,", seconds, "\n", sep = "")
job <- parallel::mcparallel(system.time(bam(y ~ group + s(time, by = group, bs = "cr", k = 20) +
  s(subject, bs = "re") + s(subject, time, bs = "re"), data = d, discrete = TRUE))[["elapsed"]])
done <- parallel::mccollect(job, wait = FALSE, timeout = 30)
if (is.null(done)) invisible(tools::pskill(job$pid))
cat("bam,", if (is.null(done)) "30+" else done[[1]], "\n", sep = "")
