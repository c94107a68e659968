"""The likelihoods, as NumPyro distributions, with the algebra that they need."""
