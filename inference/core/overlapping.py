"""The waveform that a model of STFT bins implies, near a gap.

The model is read as a sum of independent, windowed frames, each stationary with its own spectrum. That
is a Gaussian over the samples, so a gap can be conditioned on its neighbours by dense algebra.
"""

from functools import lru_cache

import numpy as np
import scipy.fft
import scipy.linalg
from jaxtyping import Bool, Float, Inexact
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg.blas import dsyrk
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


class Covariance:
    """Of all samples. It is too large to hold, so each call builds the part that is asked for."""

    def __init__(self, transform: STFT, spectra: Spectra) -> None:
        self._hop, self._tapers = (
            transform.hop,
            _tapers(transform.window.astype(float).tobytes(), transform.hop),
        )
        size = len(self._tapers)
        lags = scipy.fft.irfft(np.moveaxis(spectra, -1, 0), size)
        both_ways = np.concatenate([lags[..., :0:-1], lags.swapaxes(1, 2)], axis=-1)
        # A view, shaped (frames, channels, size, channels, size).
        self._toeplitz = sliding_window_view(both_ways, size, axis=-1)[..., ::-1, :].swapaxes(2, 3)

    def __call__(
        self, near: slice, rows: slice | None = None
    ) -> Float[np.ndarray, "channels rows channels near"]:
        """Between the samples `rows`, which lie within `near` and by default are all of it, and the samples `near`."""
        (frames, channels, size), hop, rows = self._toeplitz.shape[:3], self._hop, rows or near
        total = np.zeros((channels, rows.stop - rows.start, channels, near.stop - near.start))
        for frame in range(rows.start // hop, min(frames, (rows.stop + size - 1) // hop)):
            first = (frame + 1) * hop - size
            (down, window_down), (across, window_across) = (_shared(one, first, size) for one in (rows, near))
            taper = self._tapers[window_down, None, window_across]
            total[:, down, :, across] += self._toeplitz[frame, :, window_down, :, window_across] * taper
        return total


def _shared(stretch: slice, first: int, size: int) -> tuple[slice, slice]:
    """The samples that a stretch shares with a frame, counted from the start of each."""
    start = max(stretch.start, first)
    end = max(start, min(stretch.stop, first + size))
    return slice(start - stretch.start, end - stretch.start), slice(start - first, end - first)


@lru_cache(maxsize=1)
def _tapers(window: bytes, hop: int) -> Float[np.ndarray, "size size"]:
    """The window times itself, scaled so that the frames over any sample share its variance."""
    values = np.frombuffer(window)
    phases = np.arange(len(values)) % hop
    scaled = values / np.sqrt(np.bincount(phases, values**2))[phases]
    return np.outer(scaled, scaled)


def nearby_log_density(
    transform: STFT,
    spectra: Spectra,
    clip: Clip,
    offset: Float[np.ndarray, "#channels 1"],
    context: int,
) -> Float[np.ndarray, "blocks"]:
    """Each hidden block's joint log density in all channels, given the `context` samples on each side."""
    densities, centred, channels = [], np.atleast_2d(clip.samples) - offset, len(spectra)
    covariance = Covariance(transform, spectra)
    with threadpool_limits(1):
        for start, end in clip.hidden:
            near, seen = neighbourhood(clip.mask, start, end, context)
            # With the block last, the end of the Cholesky factor is its conditional.
            times, count = np.append(seen, np.arange(start, end) - near.start), near.stop - near.start
            order = np.add.outer(times, count * np.arange(channels)).ravel()
            joint = covariance(near).reshape(channels * count, -1)[order].take(order, axis=1)
            joint.flat[:: len(joint) + 1] += (channels > 1) * channels * _JITTER * joint.diagonal().max()
            factor = scipy.linalg.cholesky(joint.T, lower=True, overwrite_a=True)
            values = centred[:, near].ravel()[order]
            error = scipy.linalg.solve_triangular(factor, values, lower=True, check_finite=False)
            terms = error**2 / 2 + np.log(np.sqrt(2 * np.pi) * np.diag(factor))
            densities.append(-terms[channels * len(seen) :].sum())
    return np.array(densities)


def block_log_density(
    transform: STFT, variance: Float[np.ndarray, "frequency frames"], clip: Clip, offset: float
) -> Float[np.ndarray, "blocks"]:
    """In one channel, each hidden block's joint log density given the whole recording outside that block.

    Only samples that share a frame are correlated, so the covariance's Cholesky factor L is found a stretch at a
    time. With e for a block's unit vectors, its precision is |L⁻¹e|², and its whitened error comes from L⁻¹e · L⁻¹y.
    L⁻¹e dies away, and is followed for two windows. Further samples would move a block by a hundredth of a nat.
    """
    covariance, known = Covariance(transform, variance[None, None]), clip.revealed().mask
    centred, (starts, ends) = known * (clip.samples - offset), clip.hidden.T
    length, size = int(ends[0] - starts[0]), len(transform.window)
    stride = size - transform.hop
    precision, pull = np.zeros((len(starts), length, length)), np.zeros((len(starts), length))
    root, white, columns, followed = np.empty((0, 0)), np.empty(0), np.empty((0, 0, length)), slice(0, 0)
    for first in range(0, len(clip), stride):
        part = slice(first, min(len(clip), first + stride))
        near = slice(first - len(root), part.stop)
        rows = covariance(near, part)[0, :, 0]
        if not known[near].all():  # a missing sample becomes a unit variance of its own
            rows *= np.outer(known[part], known[near])
            rows[:, len(root) :] += np.diag(~known[part])
        link = _solve(root, rows[:, : len(root)].T).T
        own = np.asfortranarray(rows[:, len(root) :].T)
        own = dsyrk(-1.0, link.T, 1.0, own, trans=True, lower=True, overwrite_c=True) if link.size else own
        root = scipy.linalg.cho_factor(own, lower=True, overwrite_a=True, check_finite=False)[0]

        now = slice(int(np.searchsorted(ends, first - 2 * size)), int(np.searchsorted(starts, part.stop)))
        places = starts[now, None] + np.arange(length)
        units = 1.0 * (np.arange(part.start, part.stop)[:, None, None] == places)
        carried = columns[:, now.start - followed.start :]
        units[:, : carried.shape[1]] -= np.tensordot(link, carried, 1)
        both = _solve(root, np.column_stack([centred[part] - link @ white, units.reshape(len(root), -1)]))
        white, columns, followed = both[:, 0], both[:, 1:].reshape(units.shape), now
        precision[now] += columns.transpose(1, 2, 0) @ columns.swapaxes(0, 1)
        pull[now] += np.tensordot(white, columns, 1)
    squares = np.sum(pull * np.linalg.solve(precision, pull[..., None])[..., 0], axis=1)
    return (np.linalg.slogdet(precision / (2 * np.pi))[1] - squares) / 2


def _solve(root: Float[np.ndarray, "size size"], right: Float[np.ndarray, "size count"]) -> np.ndarray:
    return scipy.linalg.solve_triangular(root, right, lower=True, check_finite=False)
