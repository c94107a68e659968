"""Coloured noise that drifts: a first guess at its spectrum, and a prior around the guess."""

import numpy as np
from jaxtyping import Float
from scipy.ndimage import grey_opening, uniform_filter

from .activations import Layer, bumps, modulations, squared_exponential

_BANDS = 12
_BASS_HZ, _PEAK_HZ = 100.0, 180.0
# Standard deviations of the log level, each with its time scale in seconds. Looser ones eat into unfamiliar voices.
_OWN = ((0.1, 2.0), (0.1, 0.25), (0.1, 0.04))
_SHARED = ((0.2, 2.0), (0.15, 0.25), (0.1, 0.04))
# In Gaussian noise, the quantile below of power averaged over 3 bins and 7 frames is this share of the mean.
_QUANTILE, _QUANTILE_SHARE = 0.2, 0.72


def quiet_spectrum(
    power: Float[np.ndarray, "frequency frames"], hz: Float[np.ndarray, "frequency"]
) -> Float[np.ndarray, "frequency"]:
    """The noise's spectrum, from the quieter moments of each frequency. Digital silence is passed over.

    Narrow peaks above the bass are cut down. A steady voice or a held note makes them as readily as
    a hum does, and leaving in a hum is the lesser harm.
    """
    energy = power.mean(axis=0)
    sounding = power[:, energy > 1e-7 * energy.max()]
    local = np.maximum(uniform_filter(sounding, (3, 7)), 0)
    spectrum, bass = np.quantile(local, _QUANTILE, axis=1) / _QUANTILE_SHARE, hz < _BASS_HZ
    shelf = np.where(bass, spectrum[bass].max(), spectrum)
    return np.minimum(
        spectrum, 1.5 * grey_opening(shelf, 1 + 2 * round(_PEAK_HZ / 2 / hz[1]), mode="nearest")
    )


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
