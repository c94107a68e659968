"""The narrow-band spectrogram in decibels that the deformation models see."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.fft
from jaxtyping import Bool, Float

from ...audio import STFT, Clip, InputError, istft
from ...audio.autoregression import interpolate
from ...audio.spectrum import frames
from .recording import measure

HOP_SECONDS, TOP_HZ, RANGE_DB = 0.016, 8000.0, 90.0
_FIRST = 1  # the frames before this, and as many at the end, are centred outside the clip
_FEWEST_FRAMES = 3


class LogSpectrogram(NamedTuple):
    """Hann windows of 32 ms, 16 ms apart, padded to twice their length: bins are 15.6 Hz apart at any rate."""

    level: Float[np.ndarray, "frequency frames"]
    observed: Bool[np.ndarray, "frequency frames"]
    frequencies: Float[np.ndarray, "frequency"]
    times: Float[np.ndarray, "frames"]


def padded_stft(clip: Clip) -> STFT:
    hop = max(2, round(HOP_SECONDS * clip.rate))
    window = np.pad(np.sin(np.pi * np.arange(2 * hop) / (2 * hop)) ** 2, hop)
    window /= np.linalg.norm(window)
    values = scipy.fft.rfft(frames(clip.samples * clip.mask, 4 * hop, hop) * window)
    return STFT(np.swapaxes(values, -1, -2), window, hop, clip.rate, len(clip))


@lru_cache(maxsize=2)  # a program runs several times on one clip
def log_spectrogram(clip: Clip) -> LogSpectrogram:
    """Of a mono clip, up to 8 kHz. A frame that holds a gap is not observed, and the edges of others see it filled."""
    transform = padded_stft(
        Clip(interpolate(clip.samples - measure(clip)[0], clip.mask, clip.rate), clip.rate)
    )
    kept = (transform.frequencies <= TOP_HZ, slice(_FIRST, _FIRST + 1 + (len(clip) - 1) // transform.hop))
    power = np.abs(transform.values[kept]) ** 2
    if power.shape[1] < _FEWEST_FRAMES:
        raise InputError(
            f"The clip lasts {clip.duration:.3f} s. At least {_FEWEST_FRAMES * HOP_SECONDS} s is needed."
        )
    whole = frames(1.0 - clip.mask, len(transform.window), transform.hop) @ transform.window**2 < 0.01
    level = 10 * np.log10(power + power.max() * 10 ** (-RANGE_DB / 10))
    observed = np.broadcast_to(whole[kept[1]], level.shape)
    return LogSpectrogram(level, observed, transform.frequencies[kept[0]], transform.times[kept[1]])


def masked(clip: Clip, mask: Float[np.ndarray, "frequency frames"]) -> Clip:
    """The clip through a mask on those bins. The band above them follows the mean of the top octave."""
    transform = padded_stft(clip)
    bins, count = transform.values.shape[-2:]
    above = np.broadcast_to(mask[len(mask) // 2 :].mean(axis=0), (bins - len(mask), mask.shape[1]))
    whole = np.pad(np.vstack([mask, above]), ((0, 0), (_FIRST, count - _FIRST - mask.shape[1])), "edge")
    return istft(replace(transform, values=transform.values * whole))
