"""Exact answers for fixed parameters, chosen by the distribution that a program observes.

Any program that observes one of these distributions gets a signal posterior, sub-bands and
held-out scores, whether or not it belongs to the zoo.
"""

from functools import singledispatch
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float, Int
from numpyro.distributions import Distribution, Independent, MaskedDistribution

from ..audio import Clip, InputError
from ..models import CirculantSubbandSum, SubbandSum
from . import smoother, wiener
from .smoother import BandMoments, Smoothed

LONGEST_HIDDEN = 128  # a hidden block is one block of the filter, and ψ^−length must not overflow


def _solver(distribution: SubbandSum) -> Any:
    return wiener if isinstance(distribution, CirculantSubbandSum) else smoother


def smooth(distribution: SubbandSum, samples: Float[ArrayLike, "time"]) -> Smoothed:
    """The exact posterior of the clean signal, and every leave-one-out conditional.

    `SubbandSum` runs the Kalman smoother and `CirculantSubbandSum` the Wiener filter. Build the
    distribution in double precision.

    Returns:
        `mean` and `variance` of the signal without its noise, at every sample, gaps included; and
        `loo_mean` and `loo_variance` of each noisy sample given all other observed ones.

    >>> with jax.enable_x64(True):
    ...     tone = SubbandSum([0.3], [0.99], [1.0], jnp.full(100, 0.1))
    ...     smooth(tone, jnp.cos(0.3 * jnp.arange(100))).mean.shape
    (100,)
    """
    if not isinstance(distribution, SubbandSum):
        raise InputError(f"Only a SubbandSum can be smoothed, not {type(distribution).__name__}.")
    if jnp.shape(samples) != distribution.event_shape:
        raise InputError(f"Expected samples shaped {distribution.event_shape}, not {jnp.shape(samples)}.")
    if distribution.psi.dtype != jnp.float64:
        raise InputError("The smoother cannot be trusted in float32. Call numpyro.enable_x64() first.")
    with jax.enable_x64(True):
        offset = distribution.offset
        found = _solver(distribution).smooth(distribution, jnp.asarray(samples, float) - offset)
        return found._replace(mean=found.mean + offset, loo_mean=found.loo_mean + offset)


def signal_moments(
    distribution: SubbandSum, value: Array
) -> tuple[Float[Array, "time"], Float[Array, "time"]]:
    """The clean signal's mean and variance."""
    return smooth(distribution, value)[:2]


def signal_draw(distribution: SubbandSum, value: Array, key: Array) -> Float[Array, "time"]:
    return distribution.offset + _solver(distribution).draw(distribution, value - distribution.offset, key)


def band_moments(distribution: SubbandSum, value: Float[Array, "time"], hop: int) -> BandMoments:
    return _solver(distribution).subbands(distribution, value - distribution.offset, hop)


def pointwise_log_density(distribution: Distribution, value: Array) -> Float[Array, "*points"]:
    """log p(point | all other points), which is what PSIS-LOO needs.

    The circulant model is scored as the `SubbandSum` that it approximates: otherwise the first
    sample would be predicted from the last.
    """
    if isinstance(distribution, SubbandSum):
        return smoother.loo_log_density(distribution.system, value - distribution.offset)
    while isinstance(distribution, Independent):
        distribution = distribution.base_dist
    return distribution.log_prob(value)


@singledispatch
def hidden_log_density(distribution: Distribution, value: Array, clip: Clip) -> Float[Array, "blocks"]:
    """The joint log density of each of the clip's hidden blocks, given every sample outside that block.

    This version is for a likelihood with independent samples.
    """
    while isinstance(distribution, Independent | MaskedDistribution):
        distribution = distribution.base_dist
    if distribution.event_shape or jnp.shape(value) != (len(clip),):
        raise InputError(
            "Hidden blocks need a model that observes the samples, one by one or as a SubbandSum."
        )
    return distribution.log_prob(clip.samples)[_hidden_samples(clip)].sum(axis=1)


@hidden_log_density.register
def _(distribution: SubbandSum, value: Array, clip: Clip) -> Float[Array, "blocks"]:
    hidden = _hidden_samples(clip)
    system = distribution.system._replace(mask=distribution.observed.at[hidden].set(True))
    length = hidden.shape[1]
    return smoother.block_log_density(system, clip.samples - distribution.offset, length)[
        hidden[:, 0] // length
    ]


def _hidden_samples(clip: Clip) -> Int[np.ndarray, "blocks length"]:
    starts, ends = clip.hidden.T
    length = int(ends[0] - starts[0])
    if np.any(ends - starts != length) or np.any(starts % length) or length > LONGEST_HIDDEN:
        raise InputError("Hidden blocks must be short, equal and aligned to their length. Use hide_blocks.")
    return starts[:, None] + np.arange(length)
