# Usage: Rscript bms.R DATA.csv enumerate|bd ITERATIONS BURN_IN MODELS_KEPT SEED...
# The response is the first column. Prints seconds and inclusion probabilities, a line a seed.
suppressMessages(library(BMS))
arguments <- commandArgs(trailingOnly = TRUE)
data <- as.matrix(read.csv(arguments[1]))
numbers <- as.numeric(arguments[-(1:2)])
for (seed in numbers[-(1:3)]) {
  set.seed(seed)
  seconds <- system.time(
    fit <- bms(data, mcmc = arguments[2], iter = if (numbers[1] > 0) numbers[1] else NA,
               burn = numbers[2], nmodel = numbers[3], g = "UIP", mprior = "uniform",
               g.stats = FALSE, user.int = FALSE)
  )[["elapsed"]]
  cat(seconds, format(coef(fit, order.by.pip = FALSE)[, "PIP"], digits = 12), "\n")
}
