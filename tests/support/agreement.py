import numpy as np
from numpyro.diagnostics import effective_sample_size


def disagreement(first, second):
    """How far apart two sets of draws (chain, draw, quantity) are in mean and variance, in standard errors."""
    found = []
    for draws in (first, second):
        moments = np.concatenate([draws, (draws - draws.mean(axis=(0, 1))) ** 2], axis=2)
        found.append((moments.mean(axis=(0, 1)), moments.var(axis=(0, 1)) / effective_sample_size(moments)))
    return np.max(np.abs(found[0][0] - found[1][0]) / np.sqrt(found[0][1] + found[1][1]))
