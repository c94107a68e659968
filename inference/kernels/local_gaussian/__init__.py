"""`LocalGaussian`: EM, variational Bayes and Gibbs sampling."""
