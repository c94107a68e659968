"""The variant of `LocalGaussian` for noisy microphones: steady noise, independent in each channel."""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Bool, Float
from numpyro import sample

from ..features.recording import constant
from .priors import over

NOISE_PRIOR = (0.5, 1.0)
"""The shape and scale of the inverse-gamma prior of `noise_gain`, which is nearly flat in decibels above one."""


def inferred_noise(
    least: Float[Any, "frequency 1"], live: Bool[Any, "frames"]
) -> Float[Array, "frequency frames"]:
    """A short program of its own: the noise is so many times its least at each frequency."""
    gain = sample("noise_gain", over(dist.InverseGamma(*NOISE_PRIOR), frequency=len(least)))
    return noise_of(gain, constant(least), live)


def noise_of(
    gain: Float[Any, "frequency"], least: Float[Any, "frequency 1"], live: Bool[Any, "frames"]
) -> Float[Array, "frequency frames"]:
    """Digital silence holds no noise, and so is no evidence about it."""
    return least * jnp.where(live, gain[:, None], 1)
