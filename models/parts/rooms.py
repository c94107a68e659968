"""The variant of `LocalGaussian` for a real room: a full covariance of the channels for each source and frequency.

N. Q. K. Duong, E. Vincent and R. Gribonval. "Under-Determined Reverberant Audio Source Separation Using a Full-Rank
Spatial Covariance Model". IEEE Transactions on Audio, Speech, and Language Processing 18(7), 1830–1840, 2010.
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Complex, Float
from numpyro import sample

from ..distributions import hermitian
from ..features.mixing import Mixing, full_rank, triangle
from .priors import over

SPATIAL_SCALE = 0.01
"""Full-rank covariances are complex inverse-Wishart, with this times the identity as their scale."""
SOUND_SPEED = 343.0  # metres a second
PLACES = {"delay": (0.0, 2.0), "level": (0.0, 10.0), "diffuse": (-3.0, 6.0), "log_spacing": (-1.5, 1.5)}
"""The mean and standard deviation of each site that says where a source is. See `expected_root`."""
_LEAST_SPREAD = 1e-3


def spatial_covariances(
    sources: int, frequencies: Float[np.ndarray, "frequency"], channels: int, tied: bool
) -> Mixing:
    """A short program of its own: Bartlett's construction of a Wishart precision.

    If `tied`, a source's covariances scatter round those that its place implies, and else round the identity.
    """
    size, (on_diagonal, below) = {"source": sources, "frequency": len(frequencies)}, bartlett(channels)
    diagonal = sample("spatial_diagonal", over(on_diagonal, **size, channel=channels))
    lower = sample("spatial_lower", over(below, **size, pair=channels * (channels - 1) // 2, part=2))
    if not tied:
        return full_rank(triangle(diagonal, lower))
    places = {
        name: sample(name, over(dist.Normal(*PLACES[name]), **sizes))
        for name, sizes in place_sizes(sources, channels).items()
    }
    return full_rank(triangle(diagonal, lower), expected_root(places, frequencies))


def bartlett(channels: int) -> tuple[dist.Gamma, dist.Normal]:
    """The priors of the precision's Cholesky factor: of its squared diagonal, and of what lies below."""
    return dist.Gamma(channels + 1.0 - np.arange(channels), SPATIAL_SCALE), dist.Normal(
        0, (2 * SPATIAL_SCALE) ** -0.5
    )


def place_sizes(sources: int, channels: int) -> dict[str, dict[str, int]]:
    one, each = {"source": sources}, {"source": sources, "other_channel": channels - 1}
    return {"delay": each, "level": each, "diffuse": one, "log_spacing": one}


def expected_root(
    places: Mapping[str, Any], frequencies: Float[Any, "frequency"]
) -> Complex[Array, "sources frequency channels channels"]:
    """The Cholesky factor of direct sound plus echoes, scaled so that this is the covariance's prior mean.

    The direct sound reaches each other channel `delay` ms after the first, and `level` dB louder. The echoes are
    `diffuse` dB louder than it. They come from all round, so they agree between microphones exp(`log_spacing`)
    metres apart only at longer wavelengths than that.
    """
    delay, level = (jnp.pad(places[name], ((0, 0), (1, 0))).T[..., None] for name in ("delay", "level"))
    gain = 10 ** (level / 20)
    direct = gain / jnp.sqrt(jnp.mean(gain**2, axis=0)) * jnp.exp(-2j * np.pi * frequencies * delay / 1000)
    echoes = 1 / (1 + 10 ** (-places["diffuse"][:, None] / 10))
    turn = 2 * np.pi * frequencies * jnp.exp(places["log_spacing"])[:, None] / SOUND_SPEED
    coherence = jnp.exp(-(turn**2) / 6)  # a diffuse field's sinc, without the ripples

    def entry(i: int, k: int) -> Array:
        rest = echoes + _LEAST_SPREAD if i == k else echoes * coherence
        return ((1 - echoes) * direct[i] * direct[k].conj() + rest) / SPATIAL_SCALE

    return hermitian.stacked(hermitian.cholesky(hermitian.build(len(direct), entry)))
