"""What `fit` hands to a method, and what it gets back."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from .program import Values
from .reading import Reading


@dataclass(frozen=True)
class Options:
    """The settings that all methods share, as `fit` describes them. None stands for the method's own default.

    `keywords` are `fit`'s `options`. Chains of no given length go on `until_checked`, or else stop after their
    first draws, which are enough for a task's mean and spread of a signal.
    """

    chains: int = 4
    runs: int = 1
    draws: int | None = None
    warmup: int | None = None
    steps: int | None = None
    progress: bool | None = None
    keep_draws: bool = False
    keywords: Values = field(default_factory=dict)
    until_checked: bool = False


class Run(NamedTuple):
    """One independent search. Its chains begin at `draws` of an earlier fit, one each, if there are any."""

    reading: Reading
    init: Values
    draws: Sequence[Values]
    key: Array


class Job(NamedTuple):
    """`method` is a name or a user's kernel. `draws` are the last of each chain of a posterior given as `init`."""

    method: Any
    reading: Reading
    key: Array
    options: Options
    init: Values
    draws: Sequence[Values] = ()

    def runs(self) -> Iterator[Run]:
        count, chains = self.options.runs, self.options.chains
        for index in range(count):
            key = jax.random.fold_in(self.key, index) if count > 1 else self.key
            reading = self.reading.reseeded(int(jax.random.key_data(key)[0])) if count > 1 else self.reading
            places = range(index * chains, (index + 1) * chains) if self.draws else ()
            draws = [self.draws[at % len(self.draws)] for at in places]
            yield Run(reading, draws[0] if draws else self.init, draws, key)


class Checkpoint(NamedTuple):
    """All that is needed to continue some chains.

    Attributes:
        arrays: The chains' contexts, states and keys, by their paths, with the chains on the first axis.
        warmup: The steps in which the kernel adapted, and `steps` all that each chain has taken.
        keywords: The kernel's settings, and `kernel` the kernel itself if it is a user's. Only the first are saved.
        unmoved: As in `Result`.
    """

    arrays: Values
    warmup: int
    steps: int
    thinning: int
    keywords: Values
    unmoved: Sequence[str]
    kernel: Any = None


@dataclass(frozen=True)
class Result:
    """`kind` is "mcmc", "unadjusted", "variational" or "point". A point is laid out as one chain of one draw.

    `moments` holds the stacked mean and sd of sites whose draws are not kept. `basis` holds whole
    draws to infer the signal from, if `values` will not do. Markov chains give each draw's `identified`
    quantities, and name as `unmoved` the sites that are the same in every draw, where they began. The chains come
    from so many independent `runs`, in order and in equal shares.
    """

    kind: str
    values: Values
    stats: Values = field(default_factory=dict)
    objective: Float[np.ndarray, "steps"] = field(default_factory=lambda: np.empty(0))
    warnings: tuple[str, ...] = ()
    moments: Values = field(default_factory=dict)
    basis: Values | None = None
    marginals: Values = field(default_factory=dict)
    identified: Values = field(default_factory=dict)
    unmoved: tuple[str, ...] = ()
    runs: int = 1
    checkpoint: Checkpoint | None = None


def point(values: Values) -> dict[str, np.ndarray]:
    """Values as one chain of one draw."""
    return {name: np.asarray(value)[None, None] for name, value in values.items()}
