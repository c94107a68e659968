"""Where a talker is, given where it seems to be on the map of another head.

Directions are taken about the axis through the ears. The lateral angle, to the left or right, is told by the delay
between the ears, which all heads share but for their size and how they sat. The polar angle, which goes round that
axis from ahead to above and behind, is told by the outer ears, which no two heads share.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import i0e

from ....audio.sofa import Directions, unit_vectors

_TAILS = 4.0  # the degrees of freedom of an error in the delay
_USUAL_SCATTER = 0.02  # of speech with no echoes, in radians squared
_RIVALS = 12  # how many of the directions that a talker seems to have are followed


class Displacement(NamedTuple):
    """Delays are shares of the longest that the head can give.

    Attributes:
        shift, stretch: The scale of the delay's error straight ahead, and what it gains in proportion to the delay.
        kept: The odds that the polar angle is roughly right, against its being anywhere.
        concentration: How nearly it is then right, as that of a von Mises distribution.
        missed: The odds that one of several talkers was not found at all, and could be anywhere.
        doubled: What those odds gain if it seems to have another's delay, since one talker may be found twice.
        near: The difference in delay over which that gain fades.
        masking: The power of the phase's scatter by which both grow, since echoes and noise hide talkers.
    """

    shift: float
    stretch: float
    kept: float
    concentration: float
    missed: float
    doubled: float
    near: float
    masking: float


# Fitted by maximum likelihood of the true directions: benchmarks/localization.py --only fit.
BETWEEN_HEADS = Displacement(0.032, 0.075, 0.56, 4.3, 0.028, 0.095, 0.046, 0.56)
BETWEEN_DIRECTIONS = Displacement(0.03, 0.0016, 2.6, 120, 0.001, 0.035, 0.046, 0.52)


def widened(
    seeming: Float[np.ndarray, "sources positions"],
    prior: Float[np.ndarray, "sources positions"],
    directions: Directions,
    scatter: float,
    how: Displacement = BETWEEN_HEADS,
) -> Float[np.ndarray, "sources positions"]:
    """Each talker's probabilities, from those that take the map for the right one.

    Args:
        scatter: The typical variance of a bin's phase about its talker's curve.
    """
    ahead, left, up = unit_vectors(directions).T
    delay = (np.arcsin(np.clip(left, -1, 1)) + left) / (np.pi / 2 + 1)  # round a sphere
    polar, scale = np.arctan2(up, ahead), np.hypot(how.shift, how.stretch * delay)
    centres, found = delay[seeming.argmax(axis=1)], []
    for index, (chances, before) in enumerate(zip(seeming, prior, strict=True)):
        rivals = np.argsort(-chances)[:_RIVALS]
        lateral = (1 + ((delay[rivals, None] - delay) / scale) ** 2 / _TAILS) ** (-(_TAILS + 1) / 2) / scale
        around = np.exp(how.concentration * (np.cos(polar[rivals, None] - polar) - 1)) / i0e(
            how.concentration
        )
        given = before * lateral * (1 + how.kept * around)
        heard = chances[rivals] @ (given / given.sum(axis=1, keepdims=True))
        gaps = np.delete(centres, index) - centres[index]
        lost = np.sum(how.missed + how.doubled * np.exp(-np.abs(gaps) / how.near))
        lost *= (scatter / _USUAL_SCATTER) ** how.masking
        found.append((heard / heard.sum() + lost * before) / (1 + lost))
    return np.array(found)
