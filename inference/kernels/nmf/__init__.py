"""The NMF family: multiplicative updates, Gibbs sampling, starts and training."""
