# The benchmark's analysis as it is usually written in R. Prints the seconds, hazard ratio and peak gigabytes.
# Rscript trial.R COHORT.csv FORMULA
suppressMessages({library(data.table); library(splines)})
setDTthreads(1)
given <- commandArgs(TRUE)
cohort <- fread(given[1], stringsAsFactors = TRUE)
began <- Sys.time()

cohort[, treated_earlier := shift(cummax(treatment), fill = 0L), by = id]
until_deviation <- function(rows) rows[rows[, shift(cummax(leaves), fill = 0L), by = id]$V1 == 0]
never <- until_deviation(copy(cohort)[, c("arm", "model", "leaves") := .(0L, 1L, treatment)])
initiate <- copy(cohort)[, c("arm", "model") := .(1L, fcase(start >= 90, 3L, start == 60 & !treated_earlier, 2L, default = 0L))]
initiate <- until_deviation(initiate[, leaves := as.integer(model > 0 & !treatment)])
clones <- rbind(never, initiate)[, p := 1]
for (m in 1:3) {
  terms <- if (m == 2) sub("ns(start, df=3) + ", "", given[2], fixed = TRUE) else given[2]
  set(clones, which(clones$model == m), "p", 1 - fitted(glm(reformulate(terms, "leaves"), binomial, clones[model == m])))
}
clones <- clones[, ipw := 1 / cumprod(p), by = .(arm, id)][leaves == 0]
clones[, ipw := pmin(ipw, quantile(ipw, 0.995))]
outcome <- function(f) glm(f, quasibinomial, clones, weights = ipw, mustart = rep(mean(clones$event), nrow(clones)))
ratio <- exp(coef(outcome(event ~ arm + ns(start, 3)))[["arm"]])
curves <- outcome(event ~ arm * ns(start, 3))
cat(as.numeric(Sys.time() - began, units = "secs"), format(ratio, digits = 12), sum(gc()[, 6]) / 1000)
