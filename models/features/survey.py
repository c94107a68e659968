"""A first look at a short stretch of sound: how its pitch glides, and where its partials lie."""

from typing import Any, NamedTuple

import numpy as np
import scipy  # its submodules load on first use, and scipy.signal is slow
import scipy.fft
from jaxtyping import Bool, Float

from ...audio.autoregression import quick_fill

_GLIDES = np.linspace(-0.12, 0.12, 25)  # relative change of pitch from the middle to the end
# Centre in Hz and share of the variance of the wide bands that take whatever the partials leave
_WIDE = np.array([[200, 2e-3], [800, 1e-3], [2200, 3e-4], [5000, 1e-4]])
WIDE_BANDS = len(_WIDE)


class Survey(NamedTuple):
    """Where `LocalGTF` centres its priors. The wide bands come last."""

    frequency_hz: Any  # (bands,)
    log_variance: Any  # (bands,), for a signal of unit variance
    glide: Any
    length: Any  # samples, before any padding


def survey(
    samples: Float[np.ndarray, "time"], mask: Bool[np.ndarray, "time"], rate: int, partials: int
) -> Survey:
    """Undo each possible glide, keep the one that makes the spectrum sparsest, and take that spectrum's peaks."""
    length = len(samples)
    fine = scipy.signal.resample_poly(quick_fill(samples, mask, rate), 4, 1)
    time, window, size = (
        np.arange(length) - length / 2,
        np.hanning(length),
        scipy.fft.next_fast_len(3 * length),
    )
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
    return Survey(
        np.concatenate(centres), np.log(np.concatenate(variances)), np.array(_GLIDES[best]), np.array(length)
    )
