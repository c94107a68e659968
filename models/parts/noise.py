"""The prior of coloured noise that drifts around a known or guessed spectrum."""

import numpy as np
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
