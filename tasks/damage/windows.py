"""One short window of a channel, fitted by the EM kernel of `AR`."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...audio.clip import runs
from ...inference.kernels.autoregression import em
from ...inference.kernels.autoregression.problem import Problem
from ...models import AR

_FLOOR_DB = -65.0
_STRAND_RATE = 14_000
_TAPER_STEPS = 6


class Damaged(NamedTuple):
    """A channel. `sides` is 1 or −1 where it is clipped."""

    samples: Float[np.ndarray, "time"]
    missing: Bool[np.ndarray, "time"]
    sides: Int[np.ndarray, "time"]
    rate: int

    @staticmethod
    def of(samples: Float[np.ndarray, "time"], missing: Bool[np.ndarray, "time"], rate: int) -> "Damaged":
        """With nothing clipped."""
        return Damaged(samples, missing, np.zeros(len(samples), np.int8), rate)

    def cut(self, part: slice | np.ndarray) -> "Damaged":
        return Damaged(self.samples[part], self.missing[part], self.sides[part], self.rate)

    def count(self, milliseconds: float) -> int:
        return max(1, round(milliseconds * self.rate / 1000))

    @property
    def level(self) -> tuple[float, float]:
        """The mean and standard deviation of the samples that are not missing."""
        known = self.samples[~self.missing]
        return (float(known.mean()), float(known.std() * (np.ptp(known) > 0))) if len(known) else (0.0, 0.0)

    def problem(self, order: int, **settings: Any) -> Problem:
        """At unit level, under an `AR` with these settings."""
        offset, scale = self.level
        model = AR(order, floor_db=_FLOOR_DB, **settings)
        return Problem.of(model, (self.samples - offset) / scale, self.missing, self.sides, self.rate)

    @property
    def stride(self) -> int:
        """Every so many samples make a strand whose rate is enough for an autoregression to follow the partials."""
        return max(1, self.rate // _STRAND_RATE)


class Fill(NamedTuple):
    """A posterior's moments. `factors` stand in for the limits of clipped samples, as in `em.State`."""

    mean: Float[np.ndarray, "time"]
    variance: Float[np.ndarray, "time"]
    factors: Float[np.ndarray, "2 time"] | None = None

    def cut(self, part: slice | np.ndarray) -> "Fill":
        return Fill(
            self.mean[part], self.variance[part], None if self.factors is None else self.factors[:, part]
        )


def fitted(
    window: Damaged,
    order_ms: float,
    rounds: int,
    stride: int = 1,
    tapered: bool = False,
    start: Fill | None = None,
    swell_ms: float | None = None,
) -> Fill:
    """The posterior of a window's damaged samples.

    Args:
        stride: Predict only from every so many samples. The window then falls into strands that share
            one autoregression, at a small part of the cost.
        tapered: Let predictions count for more in the window's middle, and less towards its ends.
        start: Another fit of the same samples.
        swell_ms: As for `AR`.
    """
    (offset, scale), length = window.level, len(window.samples)
    order = min(max(2, window.count(order_ms) // stride), length // stride // 3)
    if not scale or order < 1:
        return Fill(np.where(window.missing, offset, window.samples), window.missing * scale**2)
    places = np.argsort(np.arange(length) % stride, kind="stable")
    # The first samples have no prediction. So damage at a recording's start is read backwards, which is as probable.
    backwards = tapered and window.missing[: order * stride].sum() > window.missing[-order * stride :].sum()
    laid = length - 1 - places if backwards else places
    taper = 2 * np.ceil(_TAPER_STEPS * np.hanning(length + 2)[1:-1][laid]) / _TAPER_STEPS if tapered else 1.0
    problem = window.cut(laid).problem(order, swell_ms=swell_ms)
    problem = problem._replace(weights=taper * (places >= order * stride), blocks=problem.blocks[laid])
    state = None
    if start is not None:
        state = em.State.first(problem)._replace(mean=(start.mean[laid] - offset) / scale)
        if start.factors is not None:
            precision, pull = start.factors[:, laid]
            state = state._replace(
                factors=np.stack([precision * scale**2, (pull - precision * offset) * scale])
            )
        state, rounds = em.expected(problem, em.maximised(problem, state, 2)), rounds - 1
    state = em.run(problem, rounds, state)
    precision, pull = state.factors[0] / scale**2, state.factors[1] / scale
    found = Fill(
        offset + scale * state.mean, scale**2 * state.doubt, np.stack([precision, pull + precision * offset])
    )
    return found.cut(np.argsort(laid))


def optimism(window: Damaged, order_ms: float) -> float:
    """Akaike's factor by which an autoregression predicts new samples worse than those that it was fitted to."""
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
