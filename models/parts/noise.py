"""The noise of a model of one channel, as a short program of its own."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpyro import sample

from ..features.frames import Scene
from ..features.recording import constant
from . import background, priors
from .activations import ActivationPrior, bumps, modulations, squared_exponential
from .settings import Range

INFERRED = ("inferred", "steady")
_BANDS = 12
# Standard deviations of the log level, each with its time scale in seconds. Looser ones eat into unfamiliar voices.
_OWN = ((0.1, 2.0), (0.1, 0.25), (0.1, 0.04))
_SHARED = ((0.2, 2.0), (0.15, 0.25), (0.1, 0.04))


def as_recorded(
    signal: Float[Array, "frequency frames"], data: Scene, kind: str, noise_db: Range
) -> tuple[Float[Array, "frequency frames"], Float[Array, "#frequency #frames"]]:
    """The variances of the signal and of the noise in a spectrogram. `ISTNMF` describes the kinds of noise."""
    if kind in INFERRED:
        return background.through_channel(signal, data), background.inferred_noise(data, kind)
    if kind == "coloured":
        drift = drift_prior(data, noise_db)
        innovations = priors.standard("noise_innovations", **drift.sizes("noise_factor"))
        return signal, drift.atoms @ drift.activations(innovations, data.size[1])
    if data.noise is not None:
        return signal, constant(data.noise)[:, None]
    level_db = sample("noise_db", priors.normal(noise_db, data.frames.level_db))
    return signal, priors.power(level_db - data.frames.level_db).reshape(1, 1)


def drift_prior(data: Scene, noise_db: Range) -> ActivationPrior:
    """The noise's spectrum cut into overlapping bands, whose levels drift separately and together."""
    hz, frame_rate = data.frames.transform.frequencies, data.frames.frame_rate
    spectrum = 10 ** (np.mean(noise_db) / 10) if data.noise is None else data.noise[:, None]
    centres = 300 * np.expm1(np.linspace(0, np.log1p(hz[-1] / 300), _BANDS))
    rates = modulations(data.size[1], frame_rate)
    own, shared = (sum(squared_exponential(rates, *scale) for scale in scales) for scales in (_OWN, _SHARED))
    spread = np.sqrt(np.vstack([np.tile(own, (_BANDS, 1)), shared]) * frame_rate)
    mixing = np.hstack([np.eye(_BANDS), np.ones((_BANDS, 1))])
    return ActivationPrior(spectrum * bumps(hz, centres), np.zeros(_BANDS), mixing, spread)


def between_knots(values: Float[Array, "*knots"], length: int) -> Float[Array, "*time"]:
    """Straight lines between values at evenly spaced times. One number stays one number."""
    if not jnp.ndim(values):
        return values
    position = np.linspace(0, len(values) - 1, length)
    left = np.minimum(position.astype(int), len(values) - 2)
    return values[left] + (position - left) * jnp.diff(values)[left]
