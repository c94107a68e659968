"""A first guess at the formants of each frame: a smooth curve through the peaks of its harmonics."""

import numpy as np
import scipy.fft
from jaxtyping import Bool, Float
from scipy.ndimage import gaussian_filter1d, maximum_filter1d, median_filter

Plane = Float[np.ndarray, "frequency frames"]
_SPACING = (3.8, 32.0)  # bins between harmonics: pitches from 60 to 500 Hz
_BINS_A_POLE, _ROUNDS = 24, 5


def through_peaks(level: Plane) -> Plane:
    """An all-pole spectrum, which knows how a resonance looks between harmonics, plus what it misses at them.

    The valleys are ignored: they depend on the window and the noise, and not on the vocal tract.
    """
    bins, peaks = np.arange(len(level))[:, None], _peaks(level)
    below = np.maximum.accumulate(np.where(peaks, bins, -1), axis=0)
    above = np.minimum.accumulate(np.where(peaks, bins, len(bins))[::-1], axis=0)[::-1]
    below, above = np.where(below < 0, above, below), np.where(above == len(bins), below, above)
    share = (bins - below) / np.maximum(above - below, 1) * (above > below)

    def joined(values: Plane) -> Plane:
        return (1 - share) * np.take_along_axis(values, below, 0) + share * np.take_along_axis(
            values, above, 0
        )

    envelope = joined(level)
    for _ in range(_ROUNDS):
        poles = _all_pole(envelope)
        envelope = poles + joined(level - poles)
    envelope = poles + gaussian_filter1d(envelope - poles, 2, axis=0)
    # Nothing holds a pole down beyond the outermost peaks.
    return np.where(below == above, np.minimum(envelope, np.take_along_axis(envelope, below, 0)), envelope)


def _peaks(level: Plane) -> Bool[np.ndarray, "frequency frames"]:
    """Bins that are the highest within most of a harmonic's spacing, which the cepstrum gives."""
    size = 2 * (len(level) - 1)
    periods = np.arange(int(size / _SPACING[1]) + 1, int(size / _SPACING[0]) + 2)
    period = median_filter(periods[scipy.fft.irfft(level, axis=0)[periods].argmax(axis=0)], 3, mode="nearest")
    halves, peaks = (0.7 * size / period).astype(int), np.zeros(level.shape, bool)
    for half in np.unique(halves):
        part = level[3:, halves == half]
        peaks[3:, halves == half] = part >= maximum_filter1d(part, 2 * half + 1, axis=0)
    return peaks


def _all_pole(level: Plane) -> Plane:
    """In dB, up to a constant."""
    order = 2 + len(level) // _BINS_A_POLE
    lags = scipy.fft.irfft(10 ** ((level - level.max(axis=0)) / 10) + 1e-10, axis=0)[: order + 1].T
    toeplitz = lags[:, np.abs(np.subtract.outer(np.arange(order), np.arange(order)))]
    taps = np.insert(np.linalg.solve(toeplitz, -lags[:, 1:, None])[..., 0], 0, 1.0, axis=1)
    return -20 * np.log10(np.abs(scipy.fft.rfft(taps, 2 * (len(level) - 1)))).T
