"""`LocalGTF` around one gap, with its parameters averaged by Langevin dynamics. One compiled call a gap."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float
from numpyro import handlers

from ....models import LocalGTF, SubbandSum
from ....models.features.survey import Survey
from ...methods import langevin
from . import smoother

WARMUP, DRAWS = 7, 17  # rounds
_TUNING = langevin.Tuning(step=0.65)


class Window(NamedTuple):
    """Samples of zero mean and unit variance, padded with missing ones."""

    samples: Float[np.ndarray, "time"]
    mask: Bool[np.ndarray, "time"]
    survey: Survey


def distribution_at(
    model: LocalGTF, rate: int, window: Window
) -> tuple[Array, Callable[[Array], SubbandSum]]:
    """The prior mean as one vector, and the waveform's distribution as a function of such a vector."""
    program = partial(model.sample_distribution, window.survey, window.mask, rate)
    sites = handlers.trace(handlers.seed(program, 0)).get_trace()
    zeros = {name: jnp.zeros(site["value"].shape) for name, site in sites.items() if site["type"] == "sample"}
    origin, unravel = ravel_pytree(zeros)
    return origin, lambda position: handlers.substitute(program, data=unravel(position))()


@partial(jax.jit, static_argnums=(0, 1))
def fill(model: LocalGTF, rate: int, window: Window, key: Array) -> tuple[Array, Array, Array]:
    """The mean and variance of the missing samples, noise included, and the draws of the parameters."""
    origin, distribution = distribution_at(model, rate, window)
    gradient = jax.grad(lambda position: -distribution(position).log_prob(window.samples))
    positions = langevin.draws(gradient, origin, key, _TUNING, WARMUP, DRAWS)
    found: Any = lax.map(lambda position: smoother.smooth(distribution(position), window.samples), positions)
    return found.mean.mean(axis=0), found.loo_variance.mean(axis=0) + found.mean.var(axis=0), positions


@partial(jax.jit, static_argnums=(0, 1))
def draw(
    model: LocalGTF, rate: int, window: Window, position: Float[Array, "size"], key: Array
) -> Float[Array, "time"]:
    """One way that the missing samples could have been."""
    distribution = distribution_at(model, rate, window)[1](position)
    signal_key, noise_key = jax.random.split(key)
    noise = jnp.sqrt(distribution.noise_variance) * jax.random.normal(noise_key, window.samples.shape)
    return smoother.draw(distribution, window.samples, signal_key) + noise
