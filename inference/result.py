"""What a method hands back to `fit`."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from .program import Values


@dataclass(frozen=True)
class Options:
    """The settings that all methods share. None stands for the method's own default."""

    chains: int
    draws: int | None
    warmup: int | None
    steps: int | None
    progress: bool | None


@dataclass(frozen=True)
class Result:
    """`kind` is "mcmc", "variational" or "point". A point is laid out as one chain of one draw."""

    kind: str
    values: Values
    stats: Values = field(default_factory=dict)
    objective: Float[np.ndarray, "steps"] = field(default_factory=lambda: np.empty(0))
    warnings: tuple[str, ...] = ()
