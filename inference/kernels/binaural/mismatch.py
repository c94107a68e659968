"""Whether a map suits a recording, by the evidence for four ways in which the two may differ.

A talker's cues are the map's at its position, plus a discrepancy that is a Gaussian process over frequency:

    level error = gain * the map's level + ripple + noise        phase error = 2π f delay + ripple + noise

A head of another size has a gain and a delay, and other ears give a ripple, which is AR(1) from band to band.
Echoes are noise that more bins do not average away. The discrepancy and the position are summed out.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp, softmax

from ....models.features.cues import wrap
from .curves import CENTRES_HZ, Curves, outlier_density

_SCALES = np.array([0.5, 1, 2], np.float32)  # some talkers' discrepancies are larger than others'
_AHEAD = 0.4  # in the plane between the ears, a ripple is this much of what it grows by towards the side
_FLOOR = np.array([0.05, 0.005]) ** 2
_ASTRAY = 0.5  # the chance that one of several talkers is drowned or misplaced, and fits worse than it should


class Discrepancy(NamedTuple):
    """Standard deviations, unless said otherwise, for a talker at one side.

    Attributes:
        level_low, level_high: Of the level's ripple in dB, in the lowest and the highest band.
        phase_low, phase_high: The same of the phase's, in radians.
        level_reach, phase_reach: Over how many bands each ripple's correlation falls to 1/e.
        delay: In microseconds.
        repeats: How many overlapping bins are worth one independent bin.
        echo: The share of a bin's variance that all the bins of a band have in common.
        stray: The odds that a band holds something other than the talker.
        few: The number of bins at which those odds double.
    """

    level_low: float
    level_high: float
    phase_low: float
    phase_high: float
    level_reach: float
    phase_reach: float
    gain: float
    delay: float
    repeats: float
    echo: float
    stray: float
    few: float


# Fitted by maximum likelihood: benchmarks/localization.py --only fit.
KINDS = {
    "exact": Discrepancy(0.19, 1.3, 0.066, 0.00025, 10, 2.1, 0.045, 0.058, 3.5, 0.00014, 0.087, 0.21),
    "between": Discrepancy(0.41, 3.0, 0.037, 0.25, 5.7, 2.3, 0.1, 5.6, 3.2, 0.00064, 0.063, 0.5),
    "similar": Discrepancy(3.5, 13, 0.23, 0.98, 19, 3.3, 0.8, 30, 5.3, 0.11, 0.024, 1.1),
    "different": Discrepancy(4.4, 7.0, 0.25, 0.7, 19, 3.0, 0.73, 14, 9.9, 0.22, 0.012, 2.2),
}
"""The map is exact; the talkers are between its directions; it is of a similar head; or of a very different
one, or it lacks the room's echoes."""
_PRIOR = np.array([0.5, 0.15, 0.175, 0.175])
# How often each kind comes of a wrong map. A head that is nearly the same looks like talkers between directions.
_WRONG = np.array([0, 0.35, 1, 1])
# For each kind of recording, the kinds that a talker follows if it is astray.
_WORSE = np.array([[0, 1 / 3, 1 / 3, 1 / 3], *[[0, 0, 0.5, 0.5]] * 3])


class Mismatch(NamedTuple):
    """Posterior probabilities, which leave the rest to a map that is exact."""

    wrong: float  # the map is of another head or room
    coarse: float  # it is the right one, but the talkers are between its directions


def mismatch(curves: Curves, log_prior: Float[np.ndarray, "sources candidates"]) -> Mismatch:
    """How well the map suits the recording.

    At least one talker follows the recording's kind, and the others may be astray. So one talker who fits
    exactly vouches for the map.
    """
    evidence = logsumexp(log_likelihood(curves, list(KINDS.values())) + log_prior, axis=2)
    astray = logsumexp(evidence[None], axis=1, b=_ASTRAY * _WORSE[..., None])
    # The evidence if some of the talkers so far follow the kind, and if none does.
    some, none = np.full(len(KINDS), -np.inf), np.zeros(len(KINDS))
    for follows, strays in zip(evidence.T + np.log1p(-_ASTRAY), astray.T, strict=True):
        some, none = np.logaddexp(some + np.logaddexp(follows, strays), none + follows), none + strays
    kinds = softmax(some + np.log(_PRIOR))
    return Mismatch(min(1.0, float(kinds @ _WRONG)), float(kinds[1:] @ (1 - _WRONG[1:])))


def log_likelihood(curves: Curves, kinds: list[Discrepancy]) -> Float[np.ndarray, "kinds sources candidates"]:
    """The curves' density relative to that of outliers, by a Kalman filter that runs up the bands.

    Going up lets the low bands, whose phase is unambiguous, settle the delay before the phase wraps. A band may be
    stray, so each update is a mixture of two Gaussians, and the filter keeps its mean and covariance.
    """
    # Arrays are (cues, kinds, scales, sources, candidates), or the last of those.
    kind = Discrepancy(*np.array(kinds, np.float32).T.reshape(-1, len(kinds), 1, 1, 1))
    scale, floor = _SCALES.reshape(-1, 1, 1), _FLOOR.astype(np.float32).reshape(2, 1, 1, 1, 1)
    size = scale * np.hypot(_AHEAD, curves.side)
    low, high = np.array([[kind.level_low, kind.phase_low], [kind.level_high, kind.phase_high]])
    keep = np.exp(-1 / np.array([kind.level_reach, kind.phase_reach]))

    # For each cue, the state is a trend (the gain or the delay) and a ripple of unit variance.
    trend_variance = np.array(np.broadcast_arrays(kind.gain * scale, 2e-6 * np.pi * kind.delay * size)) ** 2
    trend, ripple, covariance = np.zeros((3, *trend_variance.shape), np.float32)
    ripple_variance, total = np.ones_like(trend), np.zeros_like(trend[0])
    for band, hertz in enumerate(CENTRES_HZ):
        errors, scatter = (
            np.moveaxis(one[None, None, ..., band], -1, 0) for one in (curves.errors, curves.scatter)
        )
        level, count = curves.level[..., band], curves.heard[..., band] + 1e-6
        slope = np.array([level, np.full_like(level, hertz)])[:, None, None]
        height = size * low * (high / low) ** (band / (len(CENTRES_HZ) - 1))
        ripple, covariance = keep * ripple, keep * covariance
        ripple_variance = 1 + keep**2 * (ripple_variance - 1)

        surprise = errors - slope * trend - height * ripple
        surprise[1] = wrap(surprise[1])
        with_trend = slope * trend_variance + height * covariance
        with_ripple = slope * covariance + height * ripple_variance
        noise = scatter * (kind.repeats / count + kind.echo) + floor
        variance = np.maximum(slope * with_trend + height * with_ripple, 0) + noise
        ratio = np.exp(-np.sum(surprise**2 / variance, axis=0) / 2) / np.sqrt(variance[0] * variance[1])
        ratio /= outlier_density(errors[0] + level)
        odds = kind.stray * (1 + (kind.few / count) ** 2)
        total += np.log((ratio + odds) / (1 + odds))

        trust = ratio / (ratio + odds)
        step = trust * surprise / variance
        shrink = (trust - (1 - trust) * step * surprise) / variance
        trend, ripple = trend + step * with_trend, ripple + step * with_ripple
        trend_variance = trend_variance - shrink * with_trend**2
        covariance = covariance - shrink * with_trend * with_ripple
        ripple_variance = ripple_variance - shrink * with_ripple**2
    return logsumexp(total.astype(float), axis=1) - np.log(len(_SCALES))
