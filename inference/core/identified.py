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
from .retention import subset

UNITS = {"source": "source {}", "hz": "{:.5g} Hz", "seconds": "{:.5g} s"}
_MOST_PLACES = 32


def identified(program: Program, values: Values, key: Array) -> dict[str, Array]:
    """Under one draw of the latent sites. A program that observes nothing has none."""
    sites = _observed(program, program.trace(values))
    if not sites:
        return {}
    total = sum(jnp.sum(site["fn"].log_prob(site["value"]) * _scale(site)) for site in sites)
    more = {name: jnp.ravel(one.values) for name, one in _summaries(program, sites, key).items()}
    return {"log_likelihood": jnp.asarray(total), **more}


def coordinates(program: Program) -> dict[str, np.ndarray]:
    """Where each quantity's elements lie: in words as `<name>_element`, and in numbers as `<name>_hz` and so on."""
    found: dict[str, np.ndarray] = {}

    def run() -> None:
        sites = _observed(program, program.first_trace())
        for name, summary in _summaries(program, sites, jax.random.key(0)).items():
            places = {
                unit: np.broadcast_to(place, summary.values.shape).ravel()
                for unit in UNITS
                if (place := getattr(summary, unit)) is not None
            }
            words = [[UNITS[unit].format(one) for one in place] for unit, place in places.items()]
            found[f"{name}_element"] = np.array(
                [", ".join(parts) for parts in zip(*words, strict=True)], object
            )
            found.update({f"{name}_{unit}": place for unit, place in places.items()})

    if program.rate > 1:
        jax.eval_shape(run)
    return found


def bins(variance: Float[Array, "frequency frames"], transform: STFT) -> hooks.Summary:
    """A hundred bins of a spectrogram."""
    hz, seconds = np.broadcast_arrays(transform.frequencies[:, None], transform.times[: variance.shape[1]])
    return hooks.Summary(subset(variance), subset(hz), subset(seconds))


def places(length: int) -> Int[np.ndarray, "places"]:
    """A few indices, evenly spread."""
    count = min(length, _MOST_PLACES)
    return ((np.arange(count) + 0.5) * length / count).astype(int)


def centre_draws(
    mean: Complex[Array, "*sources frequency frames"],
    variance: Float[Array, "*sources frequency frames"],
    transform: STFT,
    frames: Int[np.ndarray, "frames"],
    key: Array,
) -> hooks.Summary:
    """A draw of the waveform at the centres of some frames, given the moments of their independent bins."""
    size, orders = len(transform.window), np.arange(mean.shape[-2])
    weights = (
        (2.0 - (orders == 0) - (2 * orders == size)) * (-1.0) ** orders / (size * transform.window[size // 2])
    )
    centre = weights @ mean.real
    drawn = centre + jnp.sqrt(weights**2 / 2 @ variance) * jax.random.normal(key, centre.shape)
    source = np.arange(len(drawn))[:, None] if drawn.ndim > 1 else None
    return hooks.Summary(drawn, seconds=transform.times[frames], source=source)


def _observed(program: Program, trace: Values) -> list[dict]:
    return [trace[name] for name in program.names("observed")]


def _summaries(program: Program, sites: list[dict], key: Array) -> dict[str, hooks.Summary]:
    return hooks.summaries(sites[0]["fn"], sites[0]["value"], key, program.rate) if len(sites) == 1 else {}


def _scale(site: dict) -> Array | float:
    return 1.0 if site["scale"] is None else site["scale"]
