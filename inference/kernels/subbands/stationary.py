"""Leave-one-out densities of a stationary sum of sub-bands, from a few FFTs.

Let a be the causal filter that turns the recording into unit white noise. If it dies away within half of the clip,
Gohberg and Semencul's formula for the inverse of a Toeplitz covariance Σ gives, for t in the first half,

    u[t] = Σ_k a[k] y[t + k],    (Σ⁻¹ y)[t] = Σ_{k ≤ t} a[k] u[t − k],    Σ⁻¹[t, t] = Σ_{k ≤ t} a[k]².

This is NumPy, so that a new length of clip compiles nothing.
"""

from functools import lru_cache

import numpy as np
from jaxtyping import Float
from scipy.fft import irfft, next_fast_len, rfft

from ....models.distributions.subbands.whittle import Rational

_NEGLIGIBLE = 1e-7  # what the dropped tail of the filter may add to a whitened sample


def loo_log_density(
    bank: Rational, noise_variance: float, samples: Float[np.ndarray, "time"]
) -> Float[np.ndarray, "time"] | None:
    """log p(y[t] | all other samples). None if the whitening filter outlasts half of the clip."""
    length, half = len(samples), len(samples) // 2
    size = 2 * next_fast_len(length - half, real=True)
    for fineness in (1, 4):  # a very narrow band needs a finer grid, even where its filter is short
        taps = irfft(response := _whitener(bank, noise_variance, fineness * size))
        if np.abs(taps[half:]).sum() * np.abs(samples).max() < _NEGLIGIBLE:
            break
    else:
        return None
    response = response[::fineness]
    # The first half lies beyond the reach of the clip's end. The second half is the first of the reversed clip.
    whitened = irfft(rfft([samples, samples[::-1]], size) * response.conj())[:, : length - half]
    alpha = irfft(rfft(whitened, size) * response)[:, : length - half]
    precision = np.cumsum(taps[: length - half] ** 2)
    forwards, backwards = (np.log(precision / (2 * np.pi)) - alpha**2 / precision) / 2
    return np.append(forwards, backwards[:half][::-1])


def _whitener(bank: Rational, noise_variance: float, size: int) -> np.ndarray:
    """The frequency response of the causal filter that leaves unit white noise, by Kolmogorov's factorisation."""
    x = _grid(size)
    spectrum = np.full(len(x), noise_variance, float)
    for constant, slope, peak, depth in zip(*bank, strict=True):  # a band at a time stays in the cache
        spectrum += (constant + slope * x) / ((x - peak) ** 2 + depth)
    cepstrum = irfft(np.log(spectrum))[: size // 2 + 1]
    cepstrum[[0, -1]] /= 2
    return np.exp(-rfft(cepstrum, size))


@lru_cache(maxsize=2)
def _grid(size: int) -> Float[np.ndarray, "frequency"]:
    return np.sin(np.pi * np.fft.rfftfreq(size)) ** 2
