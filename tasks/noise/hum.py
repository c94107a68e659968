"""Which of a recording's narrow lines are noise."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from ...audio import Clip
from ...inference.kernels.hum import Line, find_lines, sum_of_lines
from ..channels import Pool

_MAINS_HZ, _MAINS_TOLERANCE = (50.0, 60.0), 0.005  # the nearest notes of the scale are 2% away
_MOST_HARMONICS = 80
_SAME_HZ = 3.0
_SHORTEST_SECONDS = 1.5  # in less, a held note is as steady as a machine


class Hum(NamedTuple):
    """The lines of each channel.

    A line is sure to be noise if the noise sample has it, or if it belongs to the mains. Any other
    that is steady may be a machine's whine or a held note.
    """

    sure: list[list[Line]]
    doubtful: list[list[Line]]

    @property
    def assured(self) -> "Hum":
        """With the doubtful lines taken for noise too."""
        return Hum([a + b for a, b in zip(*self, strict=True)], [[] for _ in self.sure])


def no_hum(clip: Clip) -> Hum:
    return Hum([[]] * clip.channels, [[]] * clip.channels)


def find_hum(clip: Clip, sampled: Sequence[Line]) -> Hum:
    """`sampled` are the lines of a noise sample."""
    found = Hum([], [])
    for samples in np.atleast_2d(clip.samples):
        every = find_lines(samples, clip.rate)
        mains = _harmonics(every) or _harmonics(sampled)
        if expected := mains + [line.hz for line in sampled]:
            every = find_lines(samples, clip.rate, expected)
        sure = [any(abs(line.hz - hz) < _SAME_HZ for hz in expected) for line in every]
        found.sure.append([line for line, known in zip(every, sure, strict=True) if known])
        others = [line for line, known in zip(every, sure, strict=True) if line.steady and not known]
        found.doubtful.append(others if clip.duration >= _SHORTEST_SECONDS else [])
    return found


def without(clip: Clip, each: Sequence[Sequence[Line]]) -> Clip:
    """The clip less the lines of each channel."""
    if not any(each):
        return clip
    channels = zip(each, np.atleast_2d(clip.samples), strict=True)
    return Clip(np.array([one - sum_of_lines(own, one, clip.rate) for own, one in channels]), clip.rate)


def line_spectrum(
    each: Sequence[Sequence[Line]], size: Literal["power", "variance"], pool: Pool
) -> Float[np.ndarray, "frequency"]:
    """The variance that the lines, or their errors, give to each bin of the pooled spectrogram."""
    hz = pool.clip.features.transform.frequencies
    total = np.zeros(len(hz))
    for line in (line for own in each for line in own):
        near = np.exp(-(((hz - line.hz) / hz[1]) ** 2))
        total += near / near.mean() * getattr(line, size)
    return total / len(pool.live)


def _harmonics(every: Sequence[Line]) -> list[float]:
    """The multiples of the mains' frequency, if one of the first three is there and steady."""
    for mains in _MAINS_HZ:
        hz = np.array([line.hz for line in every])
        orders = np.maximum(1, np.round(hz / mains))
        near = np.abs(hz / orders / mains - 1) < _MAINS_TOLERANCE
        if any(line.steady and order <= 3 for line, order, ok in zip(every, orders, near, strict=True) if ok):
            count = min(_MOST_HARMONICS, 4 + 2 * int(orders[near].max()))
            return list(np.median((hz / orders)[near]) * np.arange(1, count + 1))
    return []
