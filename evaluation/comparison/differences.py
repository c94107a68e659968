"""Whether one model's scores clearly fall short of another's."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import stdtrit

from .entries import Trial

_STRETCH_SECONDS = 0.25  # about a syllable: scores within one are far from independent
_FEWEST_STRETCHES = 10
_WILD, _DISASTROUS = 2.0, 10.0  # times the standard error of all the other points together


class Difference(NamedTuple):
    """`wild` is the index of a point that outweighs all the others' scatter, if there is one."""

    total: float
    se: float
    clear: bool
    wild: int | None


def units(trials: Sequence[Trial]) -> Int[np.ndarray, "points"]:
    """Which of some nearly independent units each point is in: its recording, or if there is one, its stretch."""
    recordings = np.unique([one.recording for one in trials], return_inverse=True)[1]
    if recordings.any():
        return np.repeat(recordings, [len(one.starts) for one in trials])
    places, which = np.unique(np.concatenate([one.starts for one in trials]), return_inverse=True)
    if not (rate := trials[0].rate):
        return which
    count = np.ptp(places) / rate / _STRETCH_SECONDS if rate > 1 else np.sqrt(len(places))
    parts = np.array_split(places, min(len(places), max(_FEWEST_STRETCHES, round(count))))
    return np.repeat(np.arange(len(parts)), list(map(len, parts)))[which]


def standard_error(values: Float[np.ndarray, "points"], unit: Int[np.ndarray, "points"]) -> float:
    """Of their sum."""
    totals = np.bincount(unit, values - values.mean())[np.unique(unit)]
    return float(np.sqrt(len(totals) * np.var(totals, ddof=1))) if len(totals) > 1 else np.nan


def difference(
    shortfall: Float[np.ndarray, "points"],
    unit: Int[np.ndarray, "points"],
    mc_se: float,
    optimism: float = 0.0,
) -> Difference:
    """It is clear if it is beyond Student's 95% interval, with the Monte Carlo error taken in.

    One wild point adds as much to the error as to the total, and would so make any loss look like a tie. So a
    loss is also clear if it is clear without that point, or if that point alone is a disaster.
    """
    if not np.isfinite(shortfall).all():
        return Difference(float(shortfall.sum()), np.nan, bool(shortfall.sum() == np.inf), None)
    total, se = float(shortfall.sum()), standard_error(shortfall, unit)
    factor = stdtrit(max(1, unit.max()), 0.975)
    clear = total - optimism > factor * np.hypot(se, mc_se)
    worst = int(np.argmax(np.abs(shortfall - np.median(shortfall))))
    if len(shortfall) < _FEWEST_STRETCHES:
        return Difference(total, se, bool(clear), None)
    others = np.delete(shortfall, worst)
    error = np.hypot(standard_error(others, np.delete(unit, worst)), mc_se)
    scatter = np.hypot(error, others.std() * len(others) ** 0.5)  # a few units can agree by chance
    if not abs(shortfall[worst] - others.mean()) > _WILD * scatter:
        return Difference(total, se, bool(clear), None)
    lead = min(total, others.sum()) - optimism
    return Difference(total, se, bool(clear or lead > factor * error or total > _DISASTROUS * scatter), worst)
