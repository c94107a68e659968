"""The waveform that a model of STFT bins implies, near a gap.

The model is read as a sum of independent, windowed frames, each stationary with its own spectrum. That
is a Gaussian over the samples, so a gap can be conditioned on its neighbours by dense algebra.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import scipy.fft
import scipy.linalg
from jaxtyping import Bool, Float, Inexact
from numpy.lib.stride_tricks import sliding_window_view
from threadpoolctl import threadpool_limits

from ...audio import STFT, Clip

Spectra = Inexact[np.ndarray, "channels channels frequency frames"]
"""The covariance of the channels in each bin."""

_JITTER = 1e-12  # of the largest variance: what rounding could take from a pivot


def neighbourhood(
    mask: Bool[np.ndarray, "time"], start: int, end: int, context: int
) -> tuple[slice, np.ndarray]:
    """The stretch that a gap is conditioned on, and the observed places within it."""
    near = slice(max(0, start - context), min(len(mask), end + context))
    return near, np.flatnonzero(mask[near])


def covariance(
    transform: STFT, spectra: Spectra, near: slice, rows: slice | None = None
) -> Float[np.ndarray, "channels rows channels near"]:
    """Between the samples `rows`, which lie within `near` and by default are all of it, and the samples `near`."""
    window, hop, channels, rows = transform.window, transform.hop, len(spectra), rows or near
    tapers, size = _outer(window.astype(float).tobytes()), len(window)
    total = np.zeros((channels, rows.stop - rows.start, channels, near.stop - near.start))
    energy = np.zeros(near.stop - near.start)
    for frame in range(near.start // hop, min(spectra.shape[-1], (near.stop + size - 1) // hop)):
        first = (frame + 1) * hop - size
        (down, window_down), (across, window_across) = (_shared(one, first, size) for one in (rows, near))
        lags = scipy.fft.irfft(spectra[..., frame], size)
        for i, k in np.ndindex(channels, channels):
            toeplitz = sliding_window_view(np.append(lags[i, k, :0:-1], lags[k, i]), size)[::-1]
            total[i, down, k, across] += (
                toeplitz[window_down, window_across] * tapers[window_down, window_across]
            )
        energy[across] += window[window_across] ** 2
    total *= energy**-0.5
    total *= energy[rows.start - near.start : rows.stop - near.start, None, None] ** -0.5
    return total


def _shared(stretch: slice, first: int, size: int) -> tuple[slice, slice]:
    """The samples that a stretch shares with a frame, counted from the start of each."""
    start = max(stretch.start, first)
    end = max(start, min(stretch.stop, first + size))
    return slice(start - stretch.start, end - stretch.start), slice(start - first, end - first)


@lru_cache(maxsize=1)
def _outer(window: bytes) -> Float[np.ndarray, "size size"]:
    return np.outer(np.frombuffer(window), np.frombuffer(window))


def hidden_log_density(
    transform: STFT,
    spectra: Spectra,
    clip: Clip,
    offset: Float[np.ndarray, "#channels 1"],
    context: Callable[[int], int],
) -> Float[np.ndarray, "blocks"]:
    """Each hidden block's joint log density in all channels, given the `context(its length)` samples on each side."""
    densities, centred, channels = [], np.atleast_2d(clip.samples) - offset, len(spectra)
    with threadpool_limits(1):
        for start, end in clip.hidden:
            near, seen = neighbourhood(clip.mask, start, end, context(end - start))
            # With the block last, the end of the Cholesky factor is its conditional.
            times, count = np.append(seen, np.arange(start, end) - near.start), near.stop - near.start
            order = np.add.outer(times, count * np.arange(channels)).ravel()
            joint = (
                covariance(transform, spectra, near).reshape(channels * count, -1)[order].take(order, axis=1)
            )
            joint.flat[:: len(joint) + 1] += (channels > 1) * channels * _JITTER * joint.diagonal().max()
            factor = scipy.linalg.cholesky(joint.T, lower=True, overwrite_a=True)
            error = scipy.linalg.solve_triangular(factor, centred[:, near].ravel()[order], lower=True)
            terms = error**2 / 2 + np.log(np.sqrt(2 * np.pi) * np.diag(factor))
            densities.append(-terms[channels * len(seen) :].sum())
    return np.array(densities)
