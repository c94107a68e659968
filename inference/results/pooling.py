"""Fewer draws of a posterior, one of its chains, or its chains in unequal shares."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np
from jaxtyping import Float, Int

from ..core.program import Values
from . import signal
from .record import Record

Fit = TypeVar("Fit", bound=Record)


def thinned(posterior: Fit, max_draws: int) -> Fit:
    chains, draws = posterior.size
    stride = -(-draws // max(1, max_draws // chains))
    saved = posterior._checkpoint and posterior._checkpoint._replace(
        thinning=stride * posterior._checkpoint.thinning
    )
    found = _taken(posterior, lambda value: value[:, ::stride])
    return replace(found, _whole=posterior._whole, runs=posterior.runs, _checkpoint=saved)


def in_groups(posterior: Fit, count: int) -> Iterator[Fit]:
    """Its runs or its chains, by their count, each as a fit of its own."""
    size = posterior.size[0] // count
    for first in range(0, posterior.size[0], size):
        group = _taken(posterior, lambda value, at=first: value[at : at + size])  # type: ignore[misc]
        yield replace(group, _convergence=None)


def resampled(posterior: Fit, weights: Float[np.ndarray, "chains"]) -> Fit:
    """One chain, with as many draws as can be taken in these proportions without repeating any."""

    def places(draws: int) -> tuple[Int[np.ndarray, "taken"], Int[np.ndarray, "taken"]]:
        counts = np.round(draws * weights / weights.max()).astype(int)
        within = [np.linspace(0, draws - 1, count).round().astype(int) for count in counts]
        return np.repeat(np.arange(len(counts)), counts), np.concatenate(within)

    found = _taken(posterior, lambda value: value[places(value.shape[1])][None])
    moments = {
        name: np.stack([one(found.basis[name][0], axis=0, dtype=float) for one in (np.mean, np.std)])
        for name in posterior.moments
    }
    return replace(
        found,
        kind="stacked",
        stats={"source_chain": places(posterior.size[1])[0][None]},
        signal=signal.infer(posterior.program.verified(), found.basis),
        moments=moments,
        identified={},
        _convergence=None,
    )


def _taken(posterior: Fit, take: Callable[[np.ndarray], np.ndarray]) -> Fit:
    def each(values: Values) -> Values:
        return {name: take(value) for name, value in values.items()}

    return replace(
        posterior,
        _values=each(posterior.chains),
        stats=each(posterior.stats),
        identified=each(posterior.identified),
        _whole=each(posterior._whole or {}) or None,
        runs=1,
        _checkpoint=None,
    )
