"""Whether a pitch sounds at all, and how it is tuned, from the peaks of a finely resolved spectrum."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import expit

from ....audio import Clip
from ....audio.pitch import hertz
from .harmonic_bands import TOP_HZ

WEIGHTS = np.array([2.09, -1.55, 1.3, 0.66, 1.56, -3.21, 3.57, 1.29, -5.82])
"""A logistic regression from `cues` to a pitch's sounding. The last is the constant. They belong to no
instrument, and `benchmarks/recognition_constants.py` fits them."""
_WINDOW_SECONDS, _RANGE_DB, _HARMONICS = 0.28, 55.0, np.arange(1, 13)
_DETUNINGS = np.linspace(-0.5, 0.5, 51)


class Peaks(NamedTuple):
    """A sound's mean spectrum, in dB below its highest point. Noise alone has peaks of about `chance_db`."""

    level: Float[np.ndarray, "frequency"]
    step_hz: float
    top_hz: float
    chance_db: float


def peaks(clip: Clip) -> Peaks:
    size = scipy.fft.next_fast_len(round(_WINDOW_SECONDS * clip.rate), real=True)
    width = min(size, len(clip))
    samples = np.pad(clip.samples - clip.samples.mean(), width // 4)
    frames = sliding_window_view(samples / (abs(samples).max() or 1), width)[:: width // 2] * np.hanning(
        width
    )
    each = abs(scipy.fft.rfft(frames.astype(np.float32), 2 * size)) ** 2 + 1e-12
    power, totals = each.mean(axis=0), each.sum(axis=1, dtype=float)
    looks = totals.sum() ** 2 / np.sum(totals**2)
    return Peaks(
        10 * np.log10(power / power.max()),
        clip.rate / (2 * size),
        min(TOP_HZ, 0.45 * clip.rate),
        10 * np.log10(1 + 5 / looks**0.5),
    )


def free_partials(
    pitches: Sequence[float] | np.ndarray, count: int, blur_hz: float = 14.0
) -> Float[np.ndarray, "notes harmonics"]:
    """Near one for a partial that is far from all those of the other notes, and 0.01 for one that is shared."""
    hz = hertz(np.array(pitches, float))
    own = hz[:, None, None] * np.arange(1, count + 1)
    apart = own - np.maximum(np.round(own / hz[:, None]), 1) * hz[:, None]
    clash = np.exp(-((apart / (blur_hz + 0.012 * own)) ** 2) / 2) * (1 - np.eye(len(hz)))[..., None]
    return 1 - 0.99 * clash.max(axis=1)


def tuned(found: Peaks, pitches: Sequence[float] | np.ndarray) -> Float[np.ndarray, "notes"]:
    """Each pitch, moved by up to half a semitone to where its free partials are strongest."""
    hz = hertz(np.add.outer(pitches, _DETUNINGS))[..., None] * _HARMONICS
    heights = np.interp(hz / found.step_hz, np.arange(len(found.level)), 10 ** (found.level / 40))
    weights = free_partials(pitches, len(_HARMONICS), 4.0) * (hz[:, -1] < found.top_hz)
    salience = np.einsum("ndh,nh->nd", heights, weights) + 1e-30
    salience *= (1 - 0.2 * _DETUNINGS**2) * ((hz[..., 0] < found.top_hz) | (_DETUNINGS == 0))
    return pitches + _DETUNINGS[salience.argmax(axis=1)]


def cues(found: Peaks, pitches: Float[np.ndarray, "notes"]) -> Float[np.ndarray, "notes cues"]:
    """How far each tuned pitch's partials stand out, in tens of dB, from the floor and from the other notes."""
    rows, all_hz = [], hertz(pitches).tolist()
    for note, free in enumerate(free_partials(pitches, len(_HARMONICS), 4.0)):
        numbers = _HARMONICS[: max(1, int(found.top_hz / all_hz[note]))]
        hz, free = all_hz[note] * numbers, free[: len(numbers)]
        height, floor = np.transpose([_partial(found, one, all_hz[note]) for one in hz.tolist()])
        clear = np.clip(height - floor, 0, 30) / 10
        rivals = np.max([floor, *(_expected(found, hz, other) for other in np.delete(all_hz, note))], axis=0)
        own = np.clip(height - rivals, 0, 30) / 10
        low, loudness = 1 / numbers, 1 + np.clip(height, -50, 0) / 50
        rows.append(
            [
                clear @ low / low.sum(),
                clear[0],
                # A pitch an octave or a twelfth below a real one has only every second or third partial.
                min(np.max(clear * loudness * (numbers % step > 0) * low**0.25) for step in (2, 3)),
                np.max(own * loudness * low**0.25),
                own @ low / low.sum(),
                (1 - np.minimum(clear, 1)) * free @ low / low.sum(),
                loudness[:3].max(),
                np.clip((48 - pitches[note]) / 12, 0, 2),
            ]
        )
    return np.array(rows)


def chance(found: Peaks, pitches: Float[np.ndarray, "notes"]) -> Float[np.ndarray, "notes"]:
    """That each tuned pitch sounds. The least likely, if it does not, is no rival to the rest, and so on."""
    chances, left = np.zeros(len(pitches)), np.arange(len(pitches))
    while len(left):
        chances[left] = expit(cues(found, pitches[left]) @ WEIGHTS[:-1] + WEIGHTS[-1])
        if chances[left].min() >= 0.5:
            break
        left = np.delete(left, chances[left].argmin())
    return chances


def _around(found: Peaks, hz: float, reach_hz: float) -> Float[np.ndarray, "bins"]:
    low, high = int((hz - reach_hz) / found.step_hz + 0.5), int((hz + reach_hz) / found.step_hz + 0.5)
    return found.level[min(max(0, low), len(found.level) - 1) : high + 1]


def _partial(found: Peaks, hz: float, spacing_hz: float) -> tuple[float, float]:
    """The highest true peak near a frequency, and the level that noise or a neighbour's skirt could reach."""
    near, wide = _around(found, hz, 0.012 * hz + 1.5 * found.step_hz), min(max(spacing_hz / 2, 20), 300)
    tops = near[1:-1][(near[1:-1] >= near[:-2]) & (near[1:-1] >= near[2:])]
    sides = (np.sort(_around(found, hz + side * wide / 2, wide / 2)) for side in (-1, 1))
    skirt = _around(found, hz, min(wide, 0.08 * hz + 10)).max() - 30
    return tops.max(initial=-100.0), max(
        max(one[len(one) // 2] for one in sides) + found.chance_db, skirt, -_RANGE_DB
    )


def _expected(
    found: Peaks, hz: Float[np.ndarray, "harmonics"], rival_hz: float
) -> Float[np.ndarray, "harmonics"]:
    """What a rival could put at these frequencies: as much as its next partials, where it has one there."""
    levels = np.full(len(hz), -np.inf)
    numbers = np.maximum(np.round(hz / rival_hz), 1)
    for at in np.flatnonzero(abs(hz - numbers * rival_hz) < 5 + 0.018 * hz):
        beside = (numbers[at] + np.array([-1, 1])) * rival_hz
        heights = (_around(found, one, 0.01 * one + found.step_hz).max() for one in beside)
        levels[at] = 0 if numbers[at] == 1 else max(heights)
    return levels
