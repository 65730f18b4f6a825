# Chains of ti-hetero with NIMBLE's dCRP. Arguments: the sweeps, the cores, and a folder of inputs for each panel.
suppressMessages(library(nimble))
nimbleOptions(verbose = FALSE, MCMCprogressBar = FALSE)
arguments <- commandArgs(TRUE)
sweeps <- as.integer(arguments[1])
cores <- as.integer(arguments[2])
folders <- arguments[-(1:2)]
slots <- 20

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
read <- function(folder, name) unname(as.matrix(read.table(file.path(folder, name))))
inits <- function(folder, chain) {
  prior <- read(folder, "prior")
  list(
    g = read(folder, "starts")[chain, ] + 1, a = 0.04, rho = prior[3], alpha = rep(prior[1], slots),
    s2 = rep(1, slots), m = prior[1], v = prior[2], x = read(folder, "lag")
  )
}

y <- read(folders[1], "y")
compiling <- system.time({
  model <- nimbleModel(code, list(N = nrow(y), P = ncol(y), K = slots), list(y = y), inits(folders[1], 1))
  sampler <- buildMCMC(configureMCMC(model, monitors = c("rho", "g"), print = FALSE))
  compiled <- compileNimble(model, sampler)
})[["elapsed"]]

for (folder in folders) {
  compiled$model$y <- read(folder, "y")
  starts <- lapply(seq_len(nrow(read(folder, "starts"))), function(chain) inits(folder, chain))
  run <- function(chain) runMCMC(compiled$sampler, sweeps, inits = starts[[chain]], setSeed = chain)
  seconds <- system.time(chains <- parallel::mclapply(seq_along(starts), run, mc.cores = cores))[["elapsed"]]
  for (chain in seq_along(chains)) {
    draws <- chains[[chain]]
    counts <- apply(draws[, grep("^g", colnames(draws))], 1, function(g) length(unique(g)))
    write.table(cbind(draws[, "rho"], counts), file.path(folder, chain), row.names = FALSE, col.names = FALSE)
  }
  write(c(seconds, compiling), file.path(folder, "seconds"))
}
