"""The Gaussian of an autoregression's unknown samples, in NumPy, since every window of a task has its own shapes.

Samples more than the order apart are independent given the rest. So the unknown ones fall into blocks
of which only neighbours interact, and the cost grows in proportion to their number.
"""

from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use, and scipy.signal is slow
from jaxtyping import Float, Int
from scipy.linalg import LinAlgError
from scipy.linalg.lapack import dtrtri

_FEWEST = 64  # unknown samples in a block, below which Python's overhead would dominate

Vector = Float[np.ndarray, "unknown"]


class Moments(NamedTuple):
    """`lagged[kind, lag]` sums Cov(x[t], x[t − lag]) over the unknown samples t of each of `Layout`'s kinds."""

    mean: Vector
    variance: Vector
    lagged: Float[np.ndarray, "kinds lags"]


class Layout:
    """Where the unknown samples are, and which pairs of them interact.

    Samples of one kind meet the same weights in the predictions that they enter. So where the weights
    are level, which `pattern` shows by being level, one row of a table serves a whole stretch.
    """

    def __init__(
        self, places: Int[np.ndarray, "unknown"], pattern: Float[np.ndarray, "time"], order: int
    ) -> None:
        self.places, self.order = places, order
        steps = np.append(0, np.flatnonzero(np.diff(pattern, append=np.inf)) + 1)
        stretch = np.searchsorted(steps, places, "right")
        level = steps[stretch] > places + order
        self.typical, self.kinds = np.unique(np.where(level, steps[stretch - 1], places), return_inverse=True)
        edges = [0]
        while edges[-1] < len(places):
            reach = np.searchsorted(places, places[max(0, edges[-1] - 1)] + order, "right")
            edges.append(min(len(places), max(int(reach), edges[-1] + _FEWEST)))
        self.blocks = [slice(*pair) for pair in pairwise(edges)]
        self.within = [self._cells(one, one) for one in self.blocks]
        self.between = [self._cells(later, earlier) for earlier, later in pairwise(self.blocks)]

    def _cells(self, rows: slice, columns: slice) -> Int[np.ndarray, "rows columns"]:
        """Each pair's cell in a flat table of kinds by lags, whose last lag stands for pairs that do not count."""
        lags = self.places[rows, None] - self.places[columns]
        lags[(lags < 0) | (lags > self.order)] = self.order + 1
        return self.kinds[rows, None] * (self.order + 2) + lags

    def ahead(self, weights: Float[np.ndarray, "time"]) -> Float[np.ndarray, "kinds lags"]:
        """The weights of the predictions that a sample of each kind enters."""
        return stretches(weights, 0, self.order)[self.typical]


class Unknown:
    """The unknown samples x, under the density exp(−½ Σ weights · (whitener ∗ x)² − ½ Σ extra · x² + Σ pull · x).

    `samples` gives the known ones.
    """

    def __init__(
        self,
        layout: Layout,
        samples: Float[np.ndarray, "time"],
        whitener: Float[np.ndarray, "lags"],
        weights: Float[np.ndarray, "time"],
        extra: Vector,
        pull: Vector,
    ) -> None:
        self._layout, known = layout, samples.copy()
        known[layout.places] = 0
        target = pull - pressure(known, whitener, weights)[layout.places]
        table = ((layout.ahead(weights) * whitener) @ shifts(np.append(whitener, 0.0))[:-1]).ravel()
        self._roots: list[np.ndarray] = []  # the Cholesky factor: its blocks on the diagonal,
        self._inverses: list[np.ndarray] = []  # their inverses, since a product is quicker than a solution,
        self._links: list[np.ndarray] = []  # and the blocks below them, transposed
        for index, block in enumerate(layout.blocks):
            precision = table.take(layout.within[index])
            precision.ravel()[:: len(precision) + 1] += extra[block]
            if index:
                self._links.append(self._inverses[-1] @ table.take(layout.between[index - 1]).T)
                precision -= self._links[-1].T @ self._links[-1]
            self._roots.append(cholesky(precision))
            self._inverses.append(dtrtri(self._roots[-1], lower=True)[0])
        self.mean = self._coloured(self.whitened(target))

    def whitened(self, values: Float[np.ndarray, "unknown *count"]) -> Float[np.ndarray, "unknown *count"]:
        """The Cholesky factor's inverse times some vectors."""
        found, blocks = np.empty_like(values), self._layout.blocks
        for index, block in enumerate(blocks):
            earlier = self._links[index - 1].T @ found[blocks[index - 1]] if index else 0
            found[block] = self._inverses[index] @ (values[block] - earlier)
        return found

    def log_density(self, value: Vector) -> float:
        error, blocks, total = value - self.mean, self._layout.blocks, -len(value) / 2 * np.log(2 * np.pi)
        for index, root in enumerate(self._roots):
            later = self._links[index] @ error[blocks[index + 1]] if index < len(self._links) else 0
            total += np.log(root.diagonal()).sum() - np.sum((error[blocks[index]] @ root + later) ** 2) / 2
        return float(total)

    def draws(self, count: int, generator: np.random.Generator) -> Float[np.ndarray, "count unknown"]:
        return self.mean + self._coloured(generator.normal(size=(len(self.mean), count))).T

    @property
    def covariance(self) -> Float[np.ndarray, "unknown unknown"]:
        root = self._coloured(np.eye(len(self.mean)))
        return root @ root.T

    def _coloured(self, white: Float[np.ndarray, "unknown *count"]) -> Float[np.ndarray, "unknown *count"]:
        found, blocks = np.empty_like(white), self._layout.blocks
        for index in reversed(range(len(blocks))):
            later = self._links[index] @ found[blocks[index + 1]] if index < len(self._links) else 0
            found[blocks[index]] = self._inverses[index].T @ (white[blocks[index]] - later)
        return found

    def moments(self) -> Moments:
        """By Takahashi's recursion, which finds the covariances of neighbouring blocks alone."""
        layout, variance, covariance = self._layout, np.empty(len(self.mean)), np.empty((0, 0))
        lagged = np.zeros(len(layout.typical) * (layout.order + 2))
        for index in reversed(range(len(layout.blocks))):
            inverse = self._inverses[index]
            own = inverse.T @ inverse
            if index < len(self._links):
                gain = self._links[index].T @ inverse
                crossed = -covariance @ gain
                own -= gain.T @ crossed
                np.add.at(lagged, layout.between[index].ravel(), crossed.ravel())
            covariance, variance[layout.blocks[index]] = own, own.diagonal()
            np.add.at(lagged, layout.within[index].ravel(), own.ravel())
        return Moments(self.mean, variance, lagged.reshape(-1, layout.order + 2)[:, :-1])


def errors(
    samples: Float[np.ndarray, "time"], whitener: Float[np.ndarray, "lags"]
) -> Float[np.ndarray, "time"]:
    """Each sample less its prediction from those before it."""
    return _convolved(samples, whitener)[: len(samples)]


def pressure(
    samples: Float[np.ndarray, "time"],
    whitener: Float[np.ndarray, "lags"],
    weights: Float[np.ndarray, "time"],
) -> Float[np.ndarray, "time"]:
    """The precision matrix times the samples."""
    return errors((weights * errors(samples, whitener))[::-1], whitener)[::-1]


def _convolved(
    one: Float[np.ndarray, "long"], other: Float[np.ndarray, "short"]
) -> Float[np.ndarray, "both"]:
    return np.convolve(one, other) if len(other) < 400 else scipy.signal.fftconvolve(one, other)


def stretches(values: Float[np.ndarray, "size"], before: int, after: int) -> Float[np.ndarray, "size span"]:
    """A view whose row t holds values[t − before] to values[t + after], with zeros beyond the ends.

    NumPy's `pad` and `sliding_window_view` would hold the interpreter for ten times as long.
    """
    padded = np.concatenate([np.zeros(before), values, np.zeros(after)])
    return np.ndarray((len(values), before + after + 1), float, padded, strides=2 * padded.strides)


def shifts(values: Float[np.ndarray, "size"]) -> Float[np.ndarray, "size size"]:
    """Row s holds values[s:], and then zeros."""
    return stretches(values, 0, len(values) - 1).copy()


def cholesky(lower: Float[np.ndarray, "size size"]) -> Float[np.ndarray, "size size"]:
    """Of the matrix with this lower triangle. Where rounding has left it indefinite, its diagonal is raised."""
    for jitter in (0.0, 1e-13, 1e-10, 1e-7):
        with suppress(LinAlgError):  # NumPy's lets other threads run meanwhile, and SciPy's does not
            return np.linalg.cholesky(lower + np.diag(jitter * lower.diagonal()) if jitter else lower)
    raise LinAlgError("The autoregression's precision matrix is not positive definite.")
