"""What a method hands back to `fit`."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from .program import Values


@dataclass(frozen=True)
class Options:
    """The settings that all methods share. None stands for the method's own default.

    `thorough` chains run long enough for R-hat. A task needs only the mean and spread of a signal.
    """

    chains: int = 4
    draws: int | None = None
    warmup: int | None = None
    steps: int | None = None
    progress: bool | None = None
    keep_draws: bool = False
    thorough: bool = False


@dataclass(frozen=True)
class Result:
    """`kind` is "mcmc", "unadjusted", "variational" or "point". A point is laid out as one chain of one draw.

    `moments` holds the stacked mean and sd of sites whose draws are not kept. `basis` holds whole
    draws to infer the signal from, if `values` will not do. Markov chains give each draw's `identified`
    quantities, and name as `unmoved` the discrete sites with an element that all of them began at and never left.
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


def point(values: Values) -> dict[str, np.ndarray]:
    """Values as one chain of one draw."""
    return {name: np.asarray(value)[None, None] for name, value in values.items()}
