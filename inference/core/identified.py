"""Quantities that the data determine, whatever the labels and scales of a model's components.

Chains can disagree for ever about which atom is which, and still agree about the sound. So every draw
of a chain also records the log-likelihood, and what the hook `summaries` gives for the observed site.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float, Int

from ...audio import STFT
from . import hooks
from .program import Program, Values

_MOST_PLACES = 32


def identified(program: Program, values: Values, key: Array) -> dict[str, Array]:
    """Under one draw of the latent sites. A program that observes nothing has none."""
    trace = program.trace(values)
    sites = [trace[name] for name in program.names("observed")]
    if not sites:
        return {}
    total = sum(jnp.sum(site["fn"].log_prob(site["value"]) * _scale(site)) for site in sites)
    more = hooks.summaries(sites[0]["fn"], sites[0]["value"], key) if len(sites) == 1 else {}
    return {"log_likelihood": jnp.asarray(total), **{name: jnp.ravel(value) for name, value in more.items()}}


def places(length: int) -> Int[np.ndarray, "places"]:
    """A few indices, evenly spread."""
    count = min(length, _MOST_PLACES)
    return ((np.arange(count) + 0.5) * length / count).astype(int)


def centre_draws(
    mean: Complex[Array, "*lead frequency frames"],
    variance: Float[Array, "*lead frequency frames"],
    transform: STFT,
    key: Array,
) -> Float[Array, "*lead frames"]:
    """A draw of the waveform at the centre of each frame, given the moments of the frame's independent bins."""
    size, bins = len(transform.window), np.arange(mean.shape[-2])
    weights = (2.0 - (bins == 0) - (2 * bins == size)) * (-1.0) ** bins / (size * transform.window[size // 2])
    centre = weights @ mean.real
    return centre + jnp.sqrt(weights**2 / 2 @ variance) * jax.random.normal(key, centre.shape)


def _scale(site: dict) -> Array | float:
    return 1.0 if site["scale"] is None else site["scale"]
