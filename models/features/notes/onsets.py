"""Where notes begin."""

import numpy as np
import scipy.fft
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from ....audio import Clip, InputError, resample

_RATE, _SIZE, _HOP = 11025, 1024, 256
_LAG, _BEFORE, _BLOCK = 4, 6, 2048  # in frames
_PAST = _LAG + _BEFORE - 1
_NEW_SHARE, _OLD_SHARE, _APART_SECONDS = 0.2, 0.08, 0.1
_BACKGROUND_DB, _NEARBY_SECONDS, _RANGE_DB = 24.0, 3.0, 50.0


def find_onsets(clip: Clip) -> list[int]:
    """The samples of a mono clip at which a sound begins. There is always at least one.

    A sound begins where much of the spectrum is new, so a change of pitch counts even at a steady level.
    What stays 24 dB below a sound within 3 s of it, such as room tone or a soft tap, is background,
    and so is what stays 50 dB below the loudest.
    """
    if not np.ptp(clip.samples):
        raise InputError(f"{clip.name or 'The recording'} is silent, so it holds no notes. Use another part.")
    samples = clip.samples - np.median(clip.samples[::7])
    samples = samples / abs(samples).max()
    share, power = _novelty(resample(Clip(samples, clip.rate), _RATE).samples)
    frames, armed = [], True
    for frame, new in enumerate(share):
        if armed and new > _NEW_SHARE:
            frames.append(frame)
        armed = new < _OLD_SHARE or (armed and new <= _NEW_SHARE)
    nearby = maximum_filter1d(power, 2 * round(_NEARBY_SECONDS * _RATE / _HOP) + 1)
    background = np.maximum(nearby * 10 ** (-_BACKGROUND_DB / 10), power.max() * 10 ** (-_RANGE_DB / 10))
    onsets: list[int] = []
    for first, last in zip(frames, [*frames[1:], len(power)], strict=False):
        if power[first:last].max() > background[first:last].max():
            span = (np.array([first, last]) * _HOP - _SIZE / 2) * clip.rate / _RATE
            at = _foot(samples, clip.rate, *np.clip(span, 0, len(samples) - 1).astype(int))
            if not onsets or at - onsets[-1] > _APART_SECONDS * clip.rate:
                onsets.append(at)
    return onsets or [0]


def _novelty(samples: Float[np.ndarray, "time"]) -> tuple[Float[np.ndarray, "frames"], ...]:
    """Each frame's share of magnitude that is 3 dB above anything 0.1 to 0.2 s before it, and its power."""
    padded = np.pad(samples.astype(np.float32), (_SIZE + (_PAST) * _HOP, _SIZE // 2))
    frames, window = sliding_window_view(padded, _SIZE)[::_HOP], np.hanning(_SIZE).astype(np.float32)
    bins = np.arange(_SIZE // 2 + 1)
    reach = np.round(0.015 * bins).astype(int)  # so that vibrato is nothing new
    shares, powers = [], []
    for first in range(0, len(frames) - _PAST, _BLOCK):
        size = abs(scipy.fft.rfft(frames[first : first + _BLOCK + _PAST] * window))
        size[:, :3] = 0
        past = sliding_window_view(size[:-_LAG], _BEFORE, axis=0).max(axis=2)
        for width in range(1, reach.max() + 1):
            past[:, reach == width] = maximum_filter1d(past, 2 * width + 1, axis=1)[:, reach == width]
        now = size[_PAST:]
        shares.append(np.maximum(now - 1.4 * past, 0).sum(axis=1) / (now.sum(axis=1) + 1e-6))
        powers.append(np.sum(now**2, axis=1))
    return np.concatenate(shares), np.concatenate(powers)


def _foot(samples: Float[np.ndarray, "time"], rate: int, rough: int, end: int) -> int:
    """The foot of the rise in level that follows `rough`, or `rough` itself if the level does not rise."""
    low = max(0, rough - round(0.08 * rate))
    part = samples[low : max(rough + 1, min(end, rough + round(1.4 * rate)))]
    # Each value is of the 20 ms up to its sample, which bridges the periods of a low note.
    width = 2 * round(0.01 * rate) + 1
    energy = uniform_filter1d(part**2, width, mode="constant" if low == 0 else "reflect", origin=width // 2)
    risen = int(np.argmax(energy >= 0.1 * energy.max()))
    quiet = max(3e-3 * energy.max(), 3 * np.quantile(energy[: risen + 1], 0.2))
    below = np.flatnonzero(energy[: risen + 1] <= quiet)
    lead = round(0.003 * rate)  # of the quiet before it, by which a sudden attack is told from a cut
    return max(0, low + int(below[-1]) - lead) if risen and len(below) else rough
