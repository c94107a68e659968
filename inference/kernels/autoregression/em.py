"""Expectation-maximisation for `AR`.

The E-step is the Gaussian of the samples that are missing or hit. Expectation propagation replaces each
clipped sample's limit by a Gaussian factor. The M-step is ridge regression on the expected products of
lagged samples. Where clicks lie is searched for between the two.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import cho_solve
from scipy.special import erfcx

from ...core.gamma import Prior
from . import search
from .problem import Problem
from .unknown import Layout, Unknown, cholesky, errors, shifts, stretches

_FIRST_VARIANCE = 1e-4


class State(NamedTuple):
    """The parameters, and the clean signal's `mean` and `sample_variance` at each sample.

    `factors` holds the precision of each clipped sample's Gaussian factor, and that times its mean.
    """

    mean: Float[np.ndarray, "time"]
    sample_variance: Float[np.ndarray, "time"]
    factors: Float[np.ndarray, "2 time"]
    hit: Bool[np.ndarray, "time"]
    coefficients: Float[np.ndarray, "lag"]
    swell: Float[np.ndarray, "blocks"]
    variance: float = _FIRST_VARIANCE
    shrinkage: float = 1.0
    click_variance: float = 1.0
    layout: Layout | None = None
    lagged: Float[np.ndarray, "kinds lags"] | None = None

    @staticmethod
    def first(problem: Problem) -> "State":
        zeros, swell = np.zeros(len(problem.samples)), np.ones(problem.blocks.max() + 1)
        return State(problem.samples, zeros, np.stack([zeros, zeros]), zeros > 0, 0 * problem.spread, swell)

    @property
    def whitener(self) -> Float[np.ndarray, "lags"]:
        return np.append(1.0, -self.coefficients)


def run(problem: Problem, rounds: int, state: State | None = None) -> State:
    """So many rounds, from `state` or from a first guess."""
    for _ in range(rounds):
        state = expected(problem, _guess(problem) if state is None else maximised(problem, state))
    assert state is not None
    return state


def _guess(problem: Problem) -> State:
    """A fit to the predictions that no gap enters. A click would teach its own shape, so suspects count as gaps."""

    def without(lost: Bool[np.ndarray, "time"]) -> State:
        counts = np.cumsum(np.pad(lost, (problem.order + 1, 0)))
        whole = problem.weights * (counts[problem.order + 1 :] == counts[: -problem.order - 1])
        enough = np.count_nonzero(whole) > min(problem.order, int(np.count_nonzero(problem.weights))) / 2
        return maximised(problem._replace(weights=whole) if enough else problem, State.first(problem), 2)

    state = without(problem.missing)
    if "click_variance" not in problem.priors:
        return state
    return without(problem.missing | search.suspects(problem, state.whitener))


def gaussian(problem: Problem, state: State) -> Unknown:
    """Of the samples in `state.layout`."""
    assert state.layout is not None
    at, weights = state.layout.places, problem.weights / (state.variance * state.swell[problem.blocks])
    clicked = state.hit[at] / state.click_variance
    extra = (problem.weights[at] == 0) / problem.opening + clicked + state.factors[0, at]
    pull = clicked * problem.samples[at] + state.factors[1, at]
    return Unknown(state.layout, problem.samples, state.whitener, weights, extra, pull)


def expected(problem: Problem, state: State) -> State:
    if "click_variance" in problem.priors:
        recorded = np.where(problem.exposed, problem.samples, state.mean)
        hit = search.clicks(problem, recorded, state.whitener, state.variance) & problem.exposed
        state = state._replace(hit=hit, layout=None)
    if state.layout is None:
        pattern = problem.weights * (1 + problem.blocks)
        state = state._replace(
            layout=Layout(np.flatnonzero(state.hit | ~problem.exposed), pattern, problem.order)
        )
    assert state.layout is not None
    at, found = state.layout.places, gaussian(problem, state).moments()
    mean, sample_variance, factors = (
        problem.samples.copy(),
        np.zeros(len(problem.samples)),
        state.factors.copy(),
    )
    mean[at], sample_variance[at] = found.mean, found.variance
    if (clipped := np.flatnonzero(problem.sides)).size:
        own = (one[..., clipped] for one in (mean, sample_variance, factors, problem.samples, problem.sides))
        factors[:, clipped] = _matched(*own)
    return state._replace(mean=mean, sample_variance=sample_variance, factors=factors, lagged=found.lagged)


def _matched(
    mean: Float[np.ndarray, "clipped"],
    variance: Float[np.ndarray, "clipped"],
    factors: Float[np.ndarray, "2 clipped"],
    limits: Float[np.ndarray, "clipped"],
    sides: Float[np.ndarray, "clipped"],
) -> Float[np.ndarray, "2 clipped"]:
    """The factors that give each sample the mean and variance that its true limit would, in their place."""
    precision = np.maximum(1 / variance - factors[0], 1e-6)
    centre, sd = (mean / variance - factors[1]) / precision, precision**-0.5
    margin = sides * (centre - limits) / sd
    hazard = np.sqrt(2 / np.pi) / erfcx(-margin / np.sqrt(2))
    tighter = precision / np.clip(1 - hazard * (hazard + margin), 1e-4, 1)
    return np.stack([tighter - precision, (centre + sides * sd * hazard) * tighter - centre * precision])


def maximised(problem: Problem, state: State, repeats: int = 1) -> State:
    """Each parameter in turn moves to its mode, given the others."""
    priors, stiffness, sums = problem.priors, problem.spread**-2, products(problem, state)
    sums.flat[:: len(sums) + 1] += problem.noise * np.sum(problem.weights / state.swell[problem.blocks])
    for _ in range(repeats):
        ridge = state.variance / state.shrinkage * stiffness
        matrix = sums[1:, 1:].T.copy("F")
        matrix.flat[:: problem.order + 1] += ridge
        found = cho_solve((cholesky(matrix), True), sums[0, 1:], check_finite=False)
        energy = max(0.0, sums[0, 0] - found @ sums[0, 1:] - ridge @ found**2)
        state = state._replace(
            coefficients=found,
            variance=_mode(priors["variance"], problem.weights.sum(), energy),
            shrinkage=_mode(priors["shrinkage"], problem.order, stiffness @ found**2),
        )
    if "swell" in priors:
        noise = problem.noise * np.sum(state.whitener**2)
        squares = problem.weights * (_squared_errors(state) + noise) / state.variance
        totals = (np.bincount(problem.blocks, one) for one in (problem.weights, squares))
        state = state._replace(swell=_mode(priors["swell"], *totals))
    if "click_variance" in priors:
        energy = np.sum(((problem.samples - state.mean) ** 2 + state.sample_variance)[state.hit])
        state = state._replace(click_variance=_mode(priors["click_variance"], state.hit.sum(), energy))
    return state


def _mode(prior: Prior, count: Any, energy: Any) -> Any:
    """Of a variance, given so many Gaussian values with this sum of squares."""
    return (prior.rate + energy / 2) / (prior.shape + 1 + count / 2)


def products(problem: Problem, state: State) -> Float[np.ndarray, "lags lags"]:
    """The upper triangle of Σ_t weights[t] E(x[t − j] x[t − k]).

    An entry differs from the one before it on its diagonal only by terms where the weights change. So the
    first row and a running sum give the rest, and no matrix of lagged samples is formed.
    """
    size, mean, weights = problem.order + 1, state.mean, problem.weights / state.swell[problem.blocks]
    steps = np.diff(weights, append=0)
    edges = stretches(mean, size - 2, 0)[np.flatnonzero(steps), ::-1]
    # Read with one more column, the same memory has each diagonal of the square as a column.
    memory = np.zeros(size * (size + 1))
    square, diagonals = memory[: size**2].reshape(size, size), memory.reshape(size, size + 1)
    square[0] = np.correlate(np.append(weights * mean, np.zeros(size - 1)), mean)
    square[1:, 1:] = (edges.T * steps[steps != 0]) @ edges
    np.cumsum(diagonals, axis=0, out=diagonals)
    if state.layout is not None and state.lagged is not None:
        diagonals[:, :size] += state.layout.ahead(weights).T @ state.lagged
    return square


def _squared_errors(state: State) -> Float[np.ndarray, "time"]:
    """The expected square of each prediction's error. Within a block, only their sum is right."""
    whitener = state.whitener
    squares, lags = errors(state.mean, whitener) ** 2, np.arange(len(whitener))
    if state.layout is None or state.lagged is None:
        return squares
    terms = whitener * ((state.lagged * (2 - (lags == 0))) @ shifts(whitener))
    times = state.layout.typical[:, None] + lags
    return squares + np.bincount(times.ravel(), terms.ravel(), len(squares))[: len(squares)]
