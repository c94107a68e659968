"""The variant of `LocalGaussian` for a real room: a full covariance of the channels for each source and frequency."""

import numpy as np
import numpyro.distributions as dist
from numpyro import sample

from ..features.mixing import Mixing, full_rank, triangle
from .priors import over

SPATIAL_SCALE = 0.01
"""Full-rank covariances are complex inverse-Wishart, with this times the identity as their scale."""


def spatial_covariances(sources: int, bins: int, channels: int) -> Mixing:
    """A short program of its own: Bartlett's construction of a Wishart precision."""
    size, (on_diagonal, below) = {"source": sources, "frequency": bins}, bartlett(channels)
    diagonal = sample("spatial_diagonal", over(on_diagonal, **size, channel=channels))
    lower = sample("spatial_lower", over(below, **size, pair=channels * (channels - 1) // 2, part=2))
    return full_rank(triangle(diagonal, lower))


def bartlett(channels: int) -> tuple[dist.Gamma, dist.Normal]:
    """The priors of the precision's Cholesky factor: of its squared diagonal, and of what lies below."""
    return dist.Gamma(channels + 1.0 - np.arange(channels), SPATIAL_SCALE), dist.Normal(
        0, (2 * SPATIAL_SCALE) ** -0.5
    )
