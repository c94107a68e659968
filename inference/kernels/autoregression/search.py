"""Finding clicks under a fitted autoregression.

A click and a sudden sound both give a large error of prediction. But a sound rings on through the
autoregression, and a click does not. So for each burst of samples near a large error, this asks how much
likelier the errors become once the burst is freed, and sets that against the burst's prior.
"""

from heapq import heappop, heappush

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.linalg import solve_triangular, toeplitz

from .problem import Problem
from .unknown import errors

_LONGEST_MS = 2.0
_SUSPECTS_A_SECOND = 30
_SURPRISE = 16.0  # times the recent mean square, from which an error is looked into
_RECENT_MS, _LEAD_MS = 2.0, 0.25


def _counts(rate: int) -> list[int]:
    return [max(3, round(ms * rate / 1000)) for ms in (_LONGEST_MS, _RECENT_MS, _LEAD_MS)]


def suspects(problem: Problem, whitener: Float[np.ndarray, "lags"]) -> Bool[np.ndarray, "time"]:
    """The samples round the few largest errors, whatever their cause."""
    longest, length = _counts(problem.rate)[0], len(problem.samples)
    sizes, found = abs(errors(problem.samples, whitener)) * problem.weights, np.zeros(length, bool)
    for _ in range(1 + int(_SUSPECTS_A_SECOND * length / problem.rate)):
        place = int(np.argmax(sizes * ~found))
        found[max(0, place - longest * 2 // 3) : place + longest * 2 // 3] = True
    return found


def clicks(
    problem: Problem, samples: Float[np.ndarray, "time"], whitener: Float[np.ndarray, "lags"], variance: float
) -> Bool[np.ndarray, "time"]:
    """The samples that are probably hit. The likeliest burst is taken first, and each at its best loudness."""
    longest, recent, lead = _counts(problem.rate)
    left, hit = errors(samples, whitener) * (problem.weights > 0), np.zeros(len(samples), bool)
    totals = np.cumsum(np.pad(left**2, (recent + lead, 0)))
    before = (totals[recent:-lead] - totals[: -recent - lead]) / recent
    limits = _SURPRISE * np.clip(before, variance / 2, 4 * variance)
    places = np.flatnonzero(left**2 > limits)
    if not len(places):
        return hit
    bursts = _Bursts(problem, whitener, variance, longest)
    waiting: list[tuple[float, int, int, int, int, np.ndarray]] = []
    steps = np.unique([0, 1, lead // 2 + 1, lead])

    def propose(place: int) -> None:
        starts = place - steps[steps <= place - problem.order]
        if left[place] ** 2 > limits[place] and not hit[place]:
            odds, start, length, change = bursts.best(left, starts)
            if odds > 0:
                heappush(waiting, (-odds, place, start, length, int(hit.sum()), change))

    tried = 0
    for place in places.tolist():
        if place >= tried:
            propose(place)
            tried = place + lead
    while waiting:
        _, place, start, length, taken, change = heappop(waiting)
        if taken < hit.sum():  # the errors have changed since
            propose(place)
        else:
            hit[start : start + length] = True
            left[start : start + len(change)] += change
    return hit


class _Bursts:
    """Bursts that start together are nested, so one QR factorisation serves every length."""

    def __init__(
        self, problem: Problem, whitener: Float[np.ndarray, "lags"], variance: float, longest: int
    ) -> None:
        self._problem, self._variance = problem, variance
        echoes = toeplitz(np.pad(whitener, (0, longest - 1)), np.zeros(longest))
        self._basis, upper = np.linalg.qr(echoes)
        inverse, self._lengths = solve_triangular(upper, np.eye(longest)), np.arange(1, longest + 1)
        self._log_volume = np.cumsum(np.log(abs(upper.diagonal())))
        # A rough click has small values, and a smooth one small steps. These give the sum of squares of each.
        shapes = np.stack([inverse, np.diff(inverse, axis=0, prepend=0)])
        self._shapes, self._within = shapes, np.triu(np.ones((longest, longest)))
        self._doubt = np.sum(np.cumsum(shapes**2, axis=2) * self._within, axis=1)
        self._least = self._lengths / 2 * np.log(self._doubt.min(axis=0) / self._lengths)
        begin, end = problem.chances
        self._log_prior = np.log(begin * end) + (self._lengths - 1) * np.log1p(-end)

    def best(
        self, left: Float[np.ndarray, "time"], starts: Int[np.ndarray, "starts"]
    ) -> tuple[float, int, int, Float[np.ndarray, "span"]]:
        """The log odds of the best new burst, its start and length, and the change in the errors from there."""
        span, blocks = len(self._basis), self._problem.blocks
        low, high = starts.min(), starts.max() + span
        if "swell" in self._problem.priors:  # whole blocks
            low, high = np.searchsorted(blocks, [blocks[low], blocks[min(high, len(left)) - 1] + 1])
        near = np.pad(left[low:high], (0, span))
        ids = np.pad(blocks[low:high] - blocks[low], (0, span), "edge")
        member = 1.0 * (ids == np.arange(ids[-1] + 1)[:, None])
        counts, energy = np.bincount(ids[:-span])[:, None], (member @ near**2)[:, None]
        found, now = [(-np.inf, 0, 0, near[:0])], self._density(counts, energy)
        for start in starts:
            part = slice(start - low, start - low + span)
            weights = near[part] @ self._basis
            after = near[part, None] - np.cumsum(self._basis * weights, axis=1)
            remaining = np.maximum(energy + member[:, part] @ (after**2 - near[part, None] ** 2), 0)
            sd, gain = (
                np.sqrt(self._local(counts, remaining)[ids[part.start]]),
                self._density(counts, remaining),
            )
            # Laplace's approximation to the integral over the click's values. Even the faintest has this cost.
            odds = gain - now - self._log_volume + self._log_prior - self._lengths / 2
            hopeful = np.flatnonzero(odds > self._least)
            if not (count := min(hopeful.max(initial=-1) + 1, len(left) - start)):
                continue
            values = np.cumsum(self._shapes[:, :count, :count] * weights[:count], axis=2)
            squares = np.sum((values * self._within[:count, :count]) ** 2, axis=1) / sd[:count] ** 2
            size = np.min(squares + self._doubt[:, :count], axis=0) / self._lengths[:count]
            odds = odds[:count] - self._lengths[:count] / 2 * np.log(size)
            index = int(np.argmax(odds))
            change = (after[:, index] - near[part])[: len(left) - start]
            found.append((float(odds[index]), int(start), index + 1, change))
        return max(found, key=lambda one: one[0])

    def _local(self, counts: np.ndarray, energy: Float[np.ndarray, "blocks lengths"]) -> np.ndarray:
        """The errors' variance in each block."""
        if (prior := self._problem.priors.get("swell")) is None:
            return np.full(energy.shape, self._variance)
        return (self._variance * prior.rate + energy / 2) / (prior.shape + counts / 2)

    def _density(self, counts: np.ndarray, energy: Float[np.ndarray, "blocks lengths"]) -> np.ndarray:
        """The errors' log density up to a constant, with any swell integrated out."""
        if (prior := self._problem.priors.get("swell")) is None:
            return -energy.sum(axis=0) / (2 * self._variance)
        return -np.sum((prior.shape + counts / 2) * np.log(self._local(counts, energy)), axis=0)
