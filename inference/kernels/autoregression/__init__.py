"""The kernels of `AR`: exact Gibbs sampling, and expectation-maximisation."""
