"""Whether a fit, a model or a sampler can be trusted."""
