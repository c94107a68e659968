"""The talkers' directions, averaged over whether the map is the right one."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ....audio.sofa import Directions
from ....models.features.cues import Ears
from .curves import Bins, Curves, measure
from .displacement import BETWEEN_DIRECTIONS, BETWEEN_HEADS, widened
from .mismatch import mismatch

_CANDIDATES = 32  # a talker's less probable positions add little to the evidence


class Verdict(NamedTuple):
    """`mismatch` is the probability that the map is of another head or room."""

    mismatch: float
    probabilities: Float[np.ndarray, "sources positions"]


def judge(
    ears: Ears, bins: Bins, directions: Directions, seeming: Float[np.ndarray, "sources positions"]
) -> Verdict:
    """`seeming` are the probabilities that take the map for the right one."""
    curves, log_prior = evidence(ears, bins, directions, seeming)
    wrong, coarse = mismatch(curves, log_prior)
    far, near = (
        widened(seeming, ears.position_prior, directions, curves.phase_scatter, how)
        for how in (BETWEEN_HEADS, BETWEEN_DIRECTIONS)
    )
    return Verdict(wrong, max(0, 1 - wrong - coarse) * seeming + wrong * far + coarse * near)


def evidence(
    ears: Ears, bins: Bins, directions: Directions, seeming: Float[np.ndarray, "sources positions"]
) -> tuple[Curves, Float[np.ndarray, "sources candidates"]]:
    """The talkers' curves beside their most probable positions, best first, and those positions' log priors."""
    candidates = np.argsort(-seeming, axis=1, kind="stable")[:, :_CANDIDATES]
    hertz = ears.layout.transform.frequencies[: ears.table.shape[2]]
    with np.errstate(divide="ignore"):
        log_prior = np.log(np.take_along_axis(ears.position_prior, candidates, axis=1))
    return measure(bins, ears.table[:2], hertz, directions, candidates), log_prior
