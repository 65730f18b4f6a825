# Chains of ti-hetero with NIMBLE's dCRP, one after another. Arguments: a folder of inputs, the sweeps.
suppressMessages(library(nimble))
nimbleOptions(verbose = FALSE, MCMCprogressBar = FALSE)
arguments <- commandArgs(TRUE)
folder <- arguments[1]
sweeps <- as.integer(arguments[2])
read <- function(name) as.matrix(read.table(file.path(folder, name)))
y <- read("y")
prior <- read("prior")
starts <- read("starts") + 1
slots <- 30

code <- nimbleCode({
  g[1:N] ~ dCRP(a, size = N)
  a ~ dgamma(0.4, 10)
  rho ~ dnorm(0, var = 100)
  for (k in 1:K) {
    alpha[k] ~ dnorm(m, var = v)
    s2[k] ~ dinvgamma(6, scale = 5)
  }
  for (i in 1:N) for (t in 1:P) y[i, t] ~ dnorm(alpha[g[i]] + rho * x[i, t], var = s2[g[i]])
})
inits <- function(chain) {
  list(g = starts[chain, ], a = 0.04, rho = prior[3], alpha = rep(prior[1], slots), s2 = rep(1, slots))
}
compiling <- system.time({
  constants <- list(N = nrow(y), P = ncol(y), K = slots, m = prior[1], v = prior[2], x = read("lag"))
  model <- nimbleModel(code, constants, list(y = y), inits(1))
  sampler <- buildMCMC(configureMCMC(model, monitors = c("rho", "g"), print = FALSE))
  compiled <- compileNimble(model, sampler)
})[["elapsed"]]

seconds <- 0
for (chain in seq_len(nrow(starts))) {
  seconds <- seconds + system.time(
    draws <- runMCMC(compiled$sampler, sweeps, inits = inits(chain), setSeed = chain)
  )[["elapsed"]]
  counts <- apply(draws[, grep("^g", colnames(draws))], 1, function(g) length(unique(g)))
  write.table(cbind(draws[, "rho"], counts), file.path(folder, chain), row.names = FALSE, col.names = FALSE)
}
write(c(compiling, seconds), file.path(folder, "seconds"))
