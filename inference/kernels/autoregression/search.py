"""Finding clicks under a fitted autoregression.

A click and a sudden sound both give a large error of prediction. But a sound rings on through the
autoregression, and a click does not. So for each burst of samples near a large error, this asks how much
likelier the errors become once the burst is freed, and sets that against the burst's prior.
"""

from collections.abc import Callable
from functools import cache, partial
from heapq import heappop, heappush
from itertools import count
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import solve_triangular, toeplitz
from scipy.ndimage import maximum_filter1d

from .problem import Problem
from .unknown import errors

_LONGEST_MS = 2.0
_SUSPECTS_A_SECOND = 30
_SURPRISE = 16.0  # times the recent mean square, from which an error is looked into
_RECENT_MS, _LEAD_MS = 2.0, 0.25
_THUMP_LENGTHS = 40
_THUMP_SURPRISE = 30.0  # the energy that a bump must explain to be looked into, in error variances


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
    echoes = toeplitz(np.pad(whitener, (0, longest - 1)), np.zeros(longest))
    thumps, steps = _Thumps(problem, echoes), np.unique([0, 1, lead // 2 + 1, lead])
    bursts = cache(partial(_Bursts, problem, echoes))

    def rough(place: int) -> _Guess:
        if left[place] ** 2 <= limits[place] or hit[place]:
            return _NONE
        starts = place - steps[steps <= place - problem.order]
        return bursts().best(_Near(problem, variance, left, starts, len(echoes)), starts)

    def smooth(place: int) -> _Guess:
        if hit[place]:
            return _NONE
        return thumps.best(_Near(problem, variance, left, np.array([place]), len(echoes)), place)

    waiting: list[tuple[float, int, int, Callable[[int], _Guess], int, _Guess]] = []
    ties = count()
    accepted: list[int] = []

    def propose(guesser: Callable[[int], _Guess], place: int) -> None:
        if (guess := guesser(place)).odds > 0:
            heappush(waiting, (-guess.odds, next(ties), place, guesser, len(accepted), guess))

    tried = 0
    for place in np.flatnonzero(left**2 > limits).tolist():
        if place >= tried:
            propose(rough, place)
            tried = place + lead
    for place in thumps.places(left, variance):
        propose(smooth, place)
    while waiting:
        _, _, place, guesser, taken, (_, start, length, change) = heappop(waiting)
        if any(abs(other - start) < 2 * len(echoes) for other in accepted[taken:]):  # its errors have changed
            propose(guesser, place)
        else:
            accepted.append(start)
            hit[start : start + length] = True
            left[start : start + len(change)] += change[: len(left) - start]
    return hit


class _Guess(NamedTuple):
    """A click's log odds, and the change that its removal makes to the errors from its start on."""

    odds: float
    start: int
    length: int
    change: Float[np.ndarray, "span"]


_NONE = _Guess(-np.inf, 0, 0, np.empty(0))


class _Near:
    """The errors that clicks from some starts would reach, over a span. Any swell is integrated out."""

    def __init__(
        self,
        problem: Problem,
        variance: float,
        left: Float[np.ndarray, "time"],
        starts: Int[np.ndarray, "starts"],
        span: int,
    ) -> None:
        self._swell, self._variance, self._span = problem.priors.get("swell"), variance, span
        blocks, low, high = problem.blocks, starts.min(), starts.max() + span
        if self._swell is not None:  # whole blocks
            low, high = np.searchsorted(blocks, [blocks[low], blocks[min(high, len(left)) - 1] + 1])
        self.end, self._low, self._errors = len(left), low, np.append(left[low:high], np.zeros(span))
        self._ids = (
            blocks[np.minimum(np.arange(low, low + len(self._errors)), min(high, len(left)) - 1)]
            - blocks[low]
        )
        self._member = 1.0 * (self._ids == np.arange(self._ids[-1] + 1)[:, None])
        self._counts = np.bincount(self._ids[:-span])[:, None]
        self._energy = (self._member @ self._errors**2)[:, None]
        self._now = self._density(self._energy)

    def errors(self, start: int) -> Float[np.ndarray, "span"]:
        return self._errors[start - self._low :][: self._span]

    def gain(
        self, start: int, after: Float[np.ndarray, "span guesses"]
    ) -> tuple[Float[np.ndarray, "guesses"], Float[np.ndarray, "guesses"]]:
        """The rise in log density if the errors from there became these, and their sd at the start."""
        member = self._member[:, start - self._low :][:, : self._span]
        remaining = np.maximum(self._energy + member @ (after**2 - self.errors(start)[:, None] ** 2), 0)
        sd = np.sqrt(self._local(remaining)[self._ids[start - self._low]])
        return self._density(remaining) - self._now, sd

    def _local(self, energy: Float[np.ndarray, "blocks guesses"]) -> Float[np.ndarray, "blocks guesses"]:
        """The errors' variance in each block."""
        if self._swell is None:
            return np.full(energy.shape, self._variance)
        return (self._variance * self._swell.rate + energy / 2) / (self._swell.shape + self._counts / 2)

    def _density(self, energy: Float[np.ndarray, "blocks guesses"]) -> Float[np.ndarray, "guesses"]:
        """Up to a constant."""
        if self._swell is None:
            return -energy.sum(axis=0) / (2 * self._variance)
        return -np.sum((self._swell.shape + self._counts / 2) * np.log(self._local(energy)), axis=0)


def _log_prior(problem: Problem, lengths: Int[np.ndarray, "lengths"]) -> Float[np.ndarray, "lengths"]:
    begin, end = problem.chances
    return np.log(begin * end) + (lengths - 1) * np.log1p(-end)


class _Bursts:
    """Clicks of any shape. Those that start together are nested, so one QR factorisation serves every length."""

    def __init__(self, problem: Problem, echoes: Float[np.ndarray, "span longest"]) -> None:
        longest = echoes.shape[1]
        self._basis, upper = np.linalg.qr(echoes)
        inverse, self._lengths = solve_triangular(upper, np.eye(longest)), np.arange(1, longest + 1)
        # A rough click has small values, and a smooth one small steps. These give the sum of squares of each.
        shapes = np.stack([inverse, np.diff(inverse, axis=0, prepend=0)])
        self._shapes, self._within = shapes, np.triu(np.ones((longest, longest)))
        self._spread = np.sum(np.cumsum(shapes**2, axis=2) * self._within, axis=1)
        self._least = self._lengths / 2 * np.log(self._spread.min(axis=0) / self._lengths)
        volume = np.cumsum(np.log(abs(upper.diagonal())))
        self._log_prior = _log_prior(problem, self._lengths) - volume - self._lengths / 2

    def best(self, near: _Near, starts: Int[np.ndarray, "starts"]) -> _Guess:
        found = [_NONE]
        for start in starts.tolist():
            weights = near.errors(start) @ self._basis
            changes = self._basis @ (-weights[:, None] * self._within)
            gain, sd = near.gain(start, near.errors(start)[:, None] + changes)
            # Laplace's approximation to the integral over the click's values. Even the faintest has this cost.
            odds = gain + self._log_prior
            hopeful = np.flatnonzero(odds > self._least)
            if not (most := min(hopeful.max(initial=-1) + 1, near.end - start)):
                continue
            within = self._within[:most, :most]
            values = self._shapes[:, :most, :most] @ (weights[:most, None] * within) * within
            squares = np.einsum("stl,stl->sl", values, values) / sd[:most] ** 2
            size = np.min(squares + self._spread[:, :most], axis=0)
            odds = odds[:most] - self._lengths[:most] / 2 * np.log(size / self._lengths[:most])
            index = int(np.argmax(odds))
            found.append(_Guess(float(odds[index]), start, index + 1, changes[:, index]))
        return max(found, key=lambda one: one.odds)


class _Thumps:
    """Smooth bumps. No single error need be large, but a bump has only its height to pay for."""

    def __init__(self, problem: Problem, echoes: Float[np.ndarray, "span longest"]) -> None:
        longest, self._order = echoes.shape[1], problem.order
        lengths = np.unique(np.geomspace(min(longest, 3), longest, _THUMP_LENGTHS).round().astype(int))
        arches = np.sin(np.pi * np.minimum(1, (np.arange(longest)[:, None] + 0.5) / lengths))
        shapes = echoes @ np.hstack([arches, arches**2])
        self._shapes, self._lengths = shapes / np.linalg.norm(shapes, axis=0), np.tile(lengths, 2)
        self._log_prior = _log_prior(problem, self._lengths)

    def places(self, left: Float[np.ndarray, "time"], variance: float) -> list[int]:
        """Where some bump fits better than it does nearby."""
        span, longest = len(self._shapes), self._lengths.max()
        ahead = sliding_window_view(np.pad(left.astype(np.float32), (0, span - 1)), span).copy()
        fit = np.max(np.square(self._shapes.T.astype(np.float32) @ ahead.T), axis=0)
        least = _THUMP_SURPRISE * variance
        peaks = np.flatnonzero((fit > least) & (fit == maximum_filter1d(fit, 1 + longest // 5)))
        return peaks[(peaks >= self._order) & (peaks < len(left) - longest)].tolist()

    def best(self, near: _Near, start: int) -> _Guess:
        heights = near.errors(start) @ self._shapes
        gain, sd = near.gain(start, near.errors(start)[:, None] - heights * self._shapes)
        odds = gain + self._log_prior - np.log1p((heights / sd) ** 2) / 2
        index = int(np.argmax(odds))
        change = -heights[index] * self._shapes[:, index]
        return _Guess(float(odds[index]), start, int(self._lengths[index]), change)
