"""A start, and EM, VB and Gibbs steps, for the site `noise_gain`. Beliefs are about its reciprocal."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float
from scipy.ndimage import uniform_filter

from ....models.distributions.spatial_gaussian import Solved
from ....models.features.multichannel import Mixture
from ....models.parts.sensors import NOISE_PRIOR
from ...core.gamma import Belief

Live = Bool[Array, "frames"]


def first_gain(data: Mixture) -> Float[np.ndarray, "frequency"]:
    """From the direction with the least power round each bin, in the tenth of frames where that is lowest."""
    assert data.coefficients is not None
    mixture = data.coefficients[..., data.live].transpose(1, 2, 0)
    local = uniform_filter(mixture[..., None] * mixture[..., None, :].conj(), (3, 3, 1, 1))
    # Of noise under one source, that quantile is about half the variance.
    least = 2 * np.quantile(np.linalg.eigvalsh(local)[..., 0], 0.1, axis=1)
    return np.maximum(least / data.noise[:, 0], 1)


def believe(gain: Float[Array, "frequency"], observations: Array, spread: bool) -> Belief:
    shape = NOISE_PRIOR[0] + observations
    return Belief.of(shape, shape * jnp.asarray(gain), spread)


def objective(belief: Belief, observations: Array) -> Float[Array, ""]:
    return belief.against(*NOISE_PRIOR) + observations * belief.total_shortfall()


def update(belief: Belief, unit: Float[Array, "frequency 1"], live: Live, solved: Solved) -> Belief:
    gain, channels = 1 / belief.mean, range(len(solved.whitened))
    slope = sum(abs(solved.whitened[i]) ** 2 - solved.precision[i][i].real for i in channels)
    energy = gain * jnp.sum(live * jnp.maximum(len(channels) + gain[:, None] * unit * slope, 0), axis=1)
    return belief._replace(rate=NOISE_PRIOR[1] + energy)


def draw(
    residual: Complex[Array, "channels frequency frames"],
    unit: Float[Array, "frequency 1"],
    live: Live,
    key: Array,
) -> Float[Array, "frequency"]:
    """Given what the sources leave of the mixture."""
    rate = NOISE_PRIOR[1] + jnp.sum(live * abs(residual) ** 2 / unit, axis=(0, 2))
    return rate / jax.random.gamma(key, NOISE_PRIOR[0] + len(residual) * live.sum(), rate.shape, rate.dtype)
