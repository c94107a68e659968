"""What each talker's cues really are, band by band, whatever the map says that they should be."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ....audio.sofa import Directions, unit_vectors
from ....models.distributions.cue_mixture import OUTLIER_SD_DB
from ....models.features.cues import wrap

EDGES_HZ = np.geomspace(1500, 9500, 29) - 1500
"""Bands that widen from 100 Hz to 600 Hz."""
CENTRES_HZ = (EDGES_HZ[1:] + EDGES_HZ[:-1]) / 2
_ROUNDS = 6
_TAILS = 3.0  # the degrees of freedom of a talker's scatter
_OUTLIERS = 0.05  # the odds that a bin is nobody's
# How far another head's level and phase commonly are from the map's, and the floor of their scatter.
_WIDE = np.array([1 + CENTRES_HZ / 2000, 0.1 + CENTRES_HZ / 12000], np.float32) ** 2
_LEAST = np.array([[0.3], [0.04]], np.float32) ** 2


class Bins(NamedTuple):
    """Some bins of a recording. `noise` is the variance that the sensors' noise gives their level and phase."""

    cues: Float[np.ndarray, "2 points"]
    noise: Float[np.ndarray, "2 points"]
    frequency: Int[np.ndarray, "points"]
    frame: Int[np.ndarray, "points"]


class Curves(NamedTuple):
    """Each talker's level and phase differences as means over each band, beside the map's at some positions.

    Attributes:
        errors: The talker's cues less the map's.
        level: The map's level difference.
        scatter: The variance of one bin's cues.
        heard: How many bins are the talker's.
        side: How far each position is to one side, as the sine of its lateral angle.
    """

    errors: Float[np.ndarray, "sources candidates 2 bands"]
    level: Float[np.ndarray, "sources candidates bands"]
    scatter: Float[np.ndarray, "sources 1 2 bands"]
    heard: Float[np.ndarray, "sources 1 bands"]
    side: Float[np.ndarray, "sources candidates"]

    @property
    def phase_scatter(self) -> float:
        """The geometric mean over all the talkers' bins."""
        return float(np.exp(np.average(np.log(self.scatter[:, :, 1]), weights=self.heard + 1e-9)))


def measure(
    bins: Bins,
    means: Float[np.ndarray, "2 positions frequency"],
    hertz: Float[np.ndarray, "frequency"],
    directions: Directions,
    candidates: Int[np.ndarray, "sources candidates"],
) -> Curves:
    """Follow each talker away from the map's cues at its first candidate, and compare it with every candidate."""
    member = np.digitize(hertz, EDGES_HZ[1:-1])[:, None] == np.arange(len(CENTRES_HZ))
    level, phase = means[:, candidates]
    errors = bins.cues - np.stack([level[:, 0], phase[:, 0]], axis=1).take(bins.frequency, axis=2)
    offset, scatter, share = _follow(
        errors.astype(np.float32), bins, member[bins.frequency].astype(np.float32)
    )
    weights = member * np.array([np.bincount(bins.frequency, one, len(hertz)) for one in share])[..., None]
    count = weights.sum(axis=1, keepdims=True)
    weights /= count + 1e-30
    level, turn = level @ weights, phase[:, :1] - phase
    apart = np.stack(
        [level[:, :1] - level, np.arctan2(np.sin(turn) @ weights, np.cos(turn) @ weights)], axis=2
    )
    side = np.abs(unit_vectors(directions[candidates])[..., 1])
    parts = (offset[:, None] + apart, level, scatter[:, None], count, side)
    return Curves(*(part.astype(np.float32) for part in parts))


def outlier_density(level: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """Of an outlier's level, as in the program but for a floor far out."""
    return np.exp(-np.minimum((level / OUTLIER_SD_DB) ** 2, 16) / 2) / (OUTLIER_SD_DB * (2 * np.pi) ** 0.5)


def _follow(
    errors: Float[np.ndarray, "sources 2 points"], bins: Bins, member: Float[np.ndarray, "points bands"]
) -> tuple[
    Float[np.ndarray, "sources 2 bands"],
    Float[np.ndarray, "sources 2 bands"],
    Float[np.ndarray, "sources points"],
]:
    """EM for each talker's offset and scatter in each band, and its share of each bin.

    Talkers have a weight in each frame. So the bands where the map is nearly right say who is speaking, and
    that tells whose the other bands are.
    """
    band, noise = member.argmax(axis=1), bins.noise.astype(np.float32)
    frame = np.unique(bins.frame, return_inverse=True)[1]
    outlier = (_OUTLIERS * outlier_density(bins.cues[0])).astype(np.float32)
    scatter = np.tile(_WIDE / 9, (len(errors), 1, 1))  # tight, so that a right map's talkers stay apart
    offset, weight = np.zeros_like(scatter), np.full_like(errors[:, 0], 1 / len(errors))
    for _ in range(_ROUNDS):
        away, own = errors - offset.take(band, axis=2), scatter.take(band, axis=2)
        away[:, 1] = wrap(away[:, 1])
        variance = own + noise
        closeness = 1 / (1 + np.sum(away**2 / variance, axis=1) / _TAILS)
        density = weight * closeness ** (_TAILS / 2 + 1) / np.sqrt(variance[:, 0] * variance[:, 1])
        share = density / (density.sum(axis=0) + outlier)
        spoken = np.array([np.bincount(frame, one) for one in share], np.float32) + 1
        weight = (spoken / spoken.sum(axis=0)).take(frame, axis=1)
        pull = (share * closeness * (1 + 2 / _TAILS))[:, None] / variance
        offset += (pull * away) @ member / (pull @ member + 0.3 / _WIDE)  # damped where bins are few
        # Noisy bins say little about the scatter, and one imagined bin keeps a thin band's from collapsing.
        part = own / variance
        seen = (pull * part * away**2) @ member * scatter
        scatter = np.maximum((seen + _WIDE / 4) / ((share[:, None] * part) @ member + 1), _LEAST)
    precision = (share[:, None] / (scatter.take(band, axis=2) + noise)) @ member
    return offset, ((share @ member)[:, None] + 1e-9) / (precision + 1e-9), share
