"""Exact answers for fixed parameters, averaged over parameter draws."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ..threads import thread_map
from .compiling import compiled
from .program import Program, Values


def spread(values: Values, count: int) -> list[Values]:
    """At most `count` draws, evenly spaced over all chains."""
    chains, draws = next(iter(values.values())).shape[:2]
    picks = np.linspace(0, chains * draws - 1, min(count, chains * draws)).round().astype(int)
    return [{name: value[divmod(pick, draws)] for name, value in values.items()} for pick in picks]


def for_each(
    program: Program, function: Callable[..., Any], draws: list[Values], *more: Any
) -> Iterator[Any]:
    """`function(distribution, value, *rest)` of the observed site, for each draw and its item of each of `more`."""
    arguments = list(zip(draws, *more, strict=True))
    ready = prepared(program, function, *arguments[0])
    return thread_map(lambda items: ready(*items), arguments)


def prepared(program: Program, function: Callable[..., Any], *example: Any) -> Callable[..., Any]:
    """The compiled function of a draw, and of any more arguments, that `for_each` maps."""
    latent = program.names("latent")

    def run(values: Values, *rest: Any) -> Any:
        return function(*program.observation(jax.tree.map(in_double_precision, values)), *rest)

    with jax.enable_x64(True):
        ready = compiled(run, {name: example[0][name] for name in latent}, *example[1:])
    return lambda draw, *rest: ready({name: draw[name] for name in latent}, *rest)


def in_double_precision(value: Any) -> Any:
    return value.astype(float) if value.dtype == np.float32 else value


def mixture(
    parts: Iterable[tuple[Float[np.ndarray, "*shape"], Float[np.ndarray, "*shape"]]],
) -> tuple[Float[np.ndarray, "*shape"], Float[np.ndarray, "*shape"]]:
    """The mean and variance of an equal mixture, from each part's, without keeping the parts."""
    running = Mixture()
    for mean, variance in parts:
        running.add(mean, variance)
    return running.mean, running.variance


class Mixture:
    """Welford's running moments, for real or complex parts."""

    def __init__(self) -> None:
        self.count = 0
        self.mean: Any = 0.0
        self._total: Any = 0.0

    def add(self, mean: np.ndarray, variance: np.ndarray) -> None:
        self.count += 1
        change = mean - self.mean
        self.mean = self.mean + change / self.count
        self._total = self._total + variance + np.abs(change) ** 2 * (1 - 1 / self.count)

    @property
    def variance(self) -> np.ndarray:
        return self._total / self.count
