"""The spectrum of a recording's noise: as given, or guessed from its quieter moments."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.ndimage import grey_opening, uniform_filter

from ...audio import InputError
from .recording import known_noise_variance

_BASS_HZ, _PEAK_HZ = 100.0, 180.0
# In Gaussian noise, the quantile below of power averaged over 3 bins and 7 frames is this share of the mean.
_QUANTILE, _QUANTILE_SHARE = 0.2, 0.72


def quiet_spectrum(
    power: Float[np.ndarray, "frequency frames"], hz: Float[np.ndarray, "frequency"]
) -> Float[np.ndarray, "frequency"]:
    """The noise's spectrum, from the quieter moments of each frequency. Digital silence is passed over."""
    energy = power.mean(axis=0)
    return without_peaks(quiet_floor(power[:, energy > 1e-7 * energy.max()]), hz)


def quiet_floor(power: Float[np.ndarray, "frequency frames"]) -> Float[np.ndarray, "frequency"]:
    """The variance of the steady Gaussian noise that would have the same quiet moments."""
    local = np.maximum(uniform_filter(power, (3, 7)), power.min())
    return np.quantile(local, _QUANTILE, axis=1) / _QUANTILE_SHARE


def without_peaks(
    spectrum: Float[np.ndarray, "frequency"], hz: Float[np.ndarray, "frequency"]
) -> Float[np.ndarray, "frequency"]:
    """Narrow peaks above the bass are cut down. A steady voice or a held note makes them as readily as noise does."""
    bass = hz < _BASS_HZ
    shelf = np.where(bass, spectrum[bass].max(), spectrum)
    return np.minimum(
        spectrum, 1.5 * grey_opening(shelf, 1 + 2 * round(_PEAK_HZ / 2 / hz[1]), mode="nearest")
    )


def known_spectrum(
    noise_sd: Any, noise_spectrum: Any, hz: Float[np.ndarray, "frequency"]
) -> Float[np.ndarray, "#frequency"] | None:
    if noise_sd is not None and noise_spectrum is not None:
        raise InputError("Give noise_sd or noise_spectrum, not both.")
    if noise_sd is not None:
        if np.ndim(noise_sd):
            raise InputError("This model takes one noise_sd for the whole clip. GTF takes one a sample.")
        return known_noise_variance(noise_sd, 1).reshape(1)
    if noise_spectrum is None:
        return None
    spectrum = np.asarray(noise_spectrum, float)
    if spectrum.ndim != 1 or len(spectrum) < 2 or not np.all(np.isfinite(spectrum) & (spectrum >= 0)):
        raise InputError("noise_spectrum must list powers, none negative, evenly from 0 Hz to half the rate.")
    return np.interp(hz, np.linspace(0, hz[-1], len(spectrum)), spectrum)
