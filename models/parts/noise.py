"""Noise that changes: a level that moves between knots, or a spectrum that drifts."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .activations import Layer, bumps, modulations, squared_exponential

_BANDS = 12
# Standard deviations of the log level, each with its time scale in seconds. Looser ones eat into unfamiliar voices.
_OWN = ((0.1, 2.0), (0.1, 0.25), (0.1, 0.04))
_SHARED = ((0.2, 2.0), (0.15, 0.25), (0.1, 0.04))


def drifting(
    spectrum: Float[np.ndarray, "frequency"],
    hz: Float[np.ndarray, "frequency"],
    frames: int,
    frame_rate: float,
) -> Layer:
    """The spectrum cut into overlapping bands, whose levels wander separately and together."""
    centres = 300 * np.expm1(np.linspace(0, np.log1p(hz[-1] / 300), _BANDS))
    rates = modulations(frames, frame_rate)
    own, shared = (sum(squared_exponential(rates, *scale) for scale in scales) for scales in (_OWN, _SHARED))
    spread = np.sqrt(np.vstack([np.tile(own, (_BANDS, 1)), shared]) * frame_rate)
    mixing = np.hstack([np.eye(_BANDS), np.ones((_BANDS, 1))])
    return Layer(spectrum[:, None] * bumps(hz, centres), np.zeros(_BANDS), mixing, spread)


def between_knots(values: Float[Array, "*knots"], length: int) -> Float[Array, "*time"]:
    """Straight lines between values at evenly spaced times. One number stays one number."""
    if not jnp.ndim(values):
        return values
    position = np.linspace(0, len(values) - 1, length)
    left = np.minimum(position.astype(int), len(values) - 2)
    return values[left] + (position - left) * jnp.diff(values)[left]
