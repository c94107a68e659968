"""A first look at a short stretch of sound: how its pitch glides, and where its partials lie."""

from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use, and scipy.signal is slow
import scipy.fft
from jaxtyping import Bool, Float

from ...audio.autoregression import interpolate

_GLIDES = np.linspace(-0.12, 0.12, 25)  # relative change of pitch from the middle to the end
# Centre in Hz and share of the variance of the wide bands that take whatever the partials leave
_WIDE = np.array([[200, 2e-3], [800, 1e-3], [2200, 3e-4], [5000, 1e-4]])
WIDE_BANDS = len(_WIDE)


class Survey(NamedTuple):
    """Where `LocalGTF` centres its priors. The wide bands come last."""

    frequency_hz: Float[np.ndarray, "bands"]
    log_variance: Float[np.ndarray, "bands"]  # for a signal of unit variance
    glide: float
    filled: Float[np.ndarray, "time"]  # the samples, with their gaps filled by an autoregression

    def shapes(
        self, mask: Bool[np.ndarray, "padded"], count: int
    ) -> tuple[
        Float[np.ndarray, "padded"], Float[np.ndarray, "count padded"], Float[np.ndarray, "count padded"]
    ]:
        """A ramp from −1 to 1 over the clip, the slowest cosines, and the same centred on the observed samples.

        An envelope made of uncentred ones could sink where it is observed, and bulge in the gap.
        """
        position = np.minimum((np.arange(len(mask)) + 0.5) / len(self.filled), 1.0)
        cosines = np.cos(np.pi * np.arange(1, count + 1)[:, None] * position)
        return 2 * position - 1, cosines, cosines - cosines[:, mask].mean(axis=1, keepdims=True)


def survey(
    samples: Float[np.ndarray, "time"], mask: Bool[np.ndarray, "time"], rate: int, partials: int
) -> Survey:
    """Undo each possible glide, keep the one that makes the spectrum sparsest, and take that spectrum's peaks."""
    length, filled = len(samples), interpolate(samples, mask, rate)
    fine = scipy.signal.resample_poly(filled, 4, 1)
    time = np.arange(length) - length / 2
    window = np.hanning(length)
    size = scipy.fft.next_fast_len(3 * length)
    warped = time + np.outer(_GLIDES, time**2 - length**2 / 4) / length
    steady = [
        np.interp(4 * np.interp(time, clock, time) + 2 * length, np.arange(4 * length), fine)
        for clock in warped
    ]
    spectra, hz = np.abs(scipy.fft.rfft(steady * window, size)) + 1e-12, np.fft.rfftfreq(size, 1 / rate)
    low = spectra[:, hz <= 4000]
    best = np.argmin(np.sum(low**0.7, axis=1) / np.sum(low**2, axis=1) ** 0.35 * (1 + _GLIDES**2))

    peaks = scipy.signal.find_peaks(spectra[best], distance=2.2 * size / length)[0]
    peaks = peaks[hz[peaks] > 30]
    peaks = peaks[np.argsort(-spectra[best, peaks])[:partials]]
    spare = partials - len(peaks)
    centres = [hz[peaks], np.linspace(0.1, 0.4, spare) * rate, np.minimum(_WIDE[:, 0], 0.4 * rate)]
    variances = [2 * (spectra[best, peaks] / window.sum()) ** 2 + 1e-9, np.full(spare, 1e-6), _WIDE[:, 1]]
    return Survey(np.concatenate(centres), np.log(np.concatenate(variances)), _GLIDES[best], filled)
