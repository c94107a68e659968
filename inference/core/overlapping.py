"""The waveform that a model of STFT bins implies, near a gap.

The model is read as a sum of independent, windowed frames, each stationary with its own spectrum. That
is a Gaussian over the samples, so a gap can be conditioned on its neighbours by dense algebra.
"""

from collections.abc import Callable

import numpy as np
import scipy.fft
import scipy.linalg
from jaxtyping import Bool, Float, Inexact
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
    transform: STFT, spectra: Spectra, near: slice
) -> Float[np.ndarray, "channels near channels near"]:
    window, hop, count, channels = transform.window, transform.hop, near.stop - near.start, len(spectra)
    total, energy = np.zeros((channels, count, channels, count)), np.zeros(count)
    for frame in range(near.start // hop, min(spectra.shape[-1], (near.stop + len(window) - 1) // hop)):
        first = (frame + 1) * hop - len(window) - near.start
        part = slice(max(0, first), min(count, first + len(window)))
        taper = window[part.start - first : part.stop - first]
        lags, both = (
            scipy.fft.irfft(spectra[..., frame], len(window))[..., : len(taper)],
            np.outer(taper, taper),
        )
        for i, k in np.ndindex(channels, channels):
            total[i, part, k, part] += scipy.linalg.toeplitz(lags[i, k], lags[k, i]) * both
        energy[part] += taper**2
    return total / np.sqrt(np.outer(energy, energy))[:, None]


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
            joint = covariance(transform, spectra, near).reshape(channels * count, -1)[order][:, order]
            joint.flat[:: len(joint) + 1] += (channels > 1) * channels * _JITTER * joint.diagonal().max()
            factor = scipy.linalg.cholesky(joint, lower=True)
            error = scipy.linalg.solve_triangular(factor, centred[:, near].ravel()[order], lower=True)
            terms = error**2 / 2 + np.log(np.sqrt(2 * np.pi) * np.diag(factor))
            densities.append(-terms[channels * len(seen) :].sum())
    return np.array(densities)
