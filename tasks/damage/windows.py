"""Cutting a channel into windows round its damage, and joining their fills."""

import numpy as np
from jaxtyping import Bool, Float

from ...audio.clip import runs
from ...inference.kernels.autoregression import Damaged, Fill
from ...models import AR

MODEL = AR(floor_db=-65.0)
"""Of a window, unless the user gives another. Its floor lets a clean tone be filled to that precision."""


def akaike_factor(window: Damaged, order_ms: float) -> float:
    """By how much an autoregression predicts new samples worse than those that it was fitted to."""
    share = min(0.8, window.count(order_ms) / max(1, np.sum(~window.missing & (window.sides == 0))))
    return (1 + share) / (1 - share)


def mixture(fills: list[Fill], weights: Float[np.ndarray, "fills #time"]) -> Fill:
    """The moments of a mixture, whose variance takes in the disagreement between its parts."""
    means, variances = np.array([one[:2] for one in fills]).swapaxes(0, 1)
    weights = weights / weights.sum(axis=0)
    mean = np.sum(weights * means, axis=0)
    return Fill(mean, np.sum(weights * (variances + (means - mean) ** 2), axis=0))


def observation(fill: Fill) -> Fill:
    """A start whose Gaussian factors hold each sample near a fill, as firmly as its variance allows."""
    precision = np.divide(1, fill.variance, out=np.zeros(len(fill.mean)), where=fill.variance > 0)
    return fill._replace(factors=np.stack([precision, precision * fill.mean]))


def groups(flags: Bool[np.ndarray, "time"], span: float) -> list[slice]:
    """The runs of flagged samples. Those that lie within so many samples are taken together."""
    found: list[slice] = []
    for start, end in runs(flags):
        together = found and end - found[-1].start <= span
        found.append(slice(found.pop().start if together else int(start), int(end)))
    return found


def around(part: slice, context: int) -> tuple[slice, slice]:
    """A part with its context on both sides, and where the part lies within that."""
    low = max(0, part.start - context)
    return slice(low, part.stop + context), slice(part.start - low, part.stop - low)
