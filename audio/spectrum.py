"""The short-time Fourier transform and its exact inverse."""

from dataclasses import dataclass

import numpy as np
import scipy.fft
from jaxtyping import Complex, Float
from numpy.lib.stride_tricks import sliding_window_view

from .clip import Clip
from .errors import InputError, one_of, whole_number

_WINDOWS = {
    "hann": lambda phase: np.sin(phase) ** 2,
    "hamming": lambda phase: 0.08 + 0.92 * np.sin(phase) ** 2,
    "sine": lambda phase: np.sin(phase + np.pi / (2 * len(phase))),
}


@dataclass(frozen=True, eq=False)
class STFT:
    """Coefficients with all that is needed to invert them. `dataclasses.replace` swaps the values.

    The window has unit energy, so white noise of variance σ² gives E|value|² = σ² in every bin.
    Frames run past both ends of the clip, so that every sample lies under equally many.
    """

    values: Complex[np.ndarray, "*channels frequency frames"]
    window: Float[np.ndarray, "size"]
    hop: int
    rate: int
    length: int

    @property
    def frequencies(self) -> Float[np.ndarray, "frequency"]:
        """In Hz."""
        return np.fft.rfftfreq(len(self.window), 1 / self.rate)

    @property
    def times(self) -> Float[np.ndarray, "frames"]:
        """The centre of each frame in seconds."""
        return (self.hop * np.arange(1, self.values.shape[-1] + 1) - len(self.window) / 2) / self.rate


def stft(clip: Clip, size: int = 512, hop: int | None = None, window: str = "hann") -> STFT:
    """Transform a clip of any length. Missing samples count as zero.

    Args:
        size: Samples in a window.
        hop: Samples between frames, at most half a window. A quarter by default.
        window: "hann", "hamming" or "sine".

    >>> clip = Clip(np.sin(np.arange(1001.0)), 16000)
    >>> bool(np.allclose(istft(stft(clip)).samples, clip.samples))
    True
    """
    size = whole_number("size", size, least=4)
    hop = size // 4 if hop is None else whole_number("hop", hop)
    if 2 * hop > size:
        raise InputError(f"A hop of {hop} cannot be inverted safely. Use at most half the size, {size // 2}.")
    one_of("window", window, _WINDOWS)
    taper = _WINDOWS[window](np.pi * np.arange(size) / size)
    taper /= np.linalg.norm(taper)
    values = scipy.fft.rfft(frames(clip.samples * clip.mask, size, hop) * taper)
    return STFT(np.swapaxes(values, -1, -2), taper, hop, clip.rate, len(clip))


def istft(transform: STFT) -> Clip:
    """The clip whose STFT is nearest, in least squares, to the given coefficients."""
    window, hop, length = transform.window, transform.hop, transform.length
    expected = (len(window) // 2 + 1, (length + len(window) - 1) // hop)
    if transform.values.shape[-2:] != expected:
        raise InputError(f"The STFT's values must end in the shape {expected}, not {transform.values.shape}.")
    pieces = scipy.fft.irfft(np.swapaxes(transform.values, -1, -2), len(window))
    pieces *= window
    weight = overlap_add(np.broadcast_to(window**2, pieces.shape[-2:]), hop, length)
    return Clip(overlap_add(pieces, hop, length) / weight, transform.rate)


def sample_variance(
    transform: STFT, frame_variance: Float[np.ndarray, "*lead frames"]
) -> Float[np.ndarray, "*lead time"]:
    """Each sample's variance, from the mean variance of the bins in each frame."""
    energy, hop, length = transform.window**2, transform.hop, transform.length
    weight = overlap_add(np.broadcast_to(energy, (frame_variance.shape[-1], len(energy))), hop, length)
    return overlap_add(frame_variance[..., None] * energy, hop, length) / weight


def frames(
    signal: Float[np.ndarray, "*lead time"], size: int, hop: int
) -> Float[np.ndarray, "*lead frames size"]:
    """Every window that touches the signal, as a view of a zero-padded copy."""
    padded = np.pad(signal, [(0, 0)] * (signal.ndim - 1) + [(size - hop, size - 1)])
    return sliding_window_view(padded, size, axis=-1)[..., ::hop, :]


def overlap_add(
    pieces: Float[np.ndarray, "*lead frames size"], hop: int, length: int
) -> Float[np.ndarray, "*lead time"]:
    """The adjoint of `frames`."""
    *lead, count, size = pieces.shape
    total = np.zeros((*lead, count + size // hop, hop))
    for index, start in enumerate(range(0, size, hop)):
        part = pieces[..., start : start + hop]
        total[..., index : index + count, : part.shape[-1]] += part
    return total.reshape(*lead, -1)[..., size - hop : size - hop + length]
