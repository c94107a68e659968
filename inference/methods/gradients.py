"""What the samplers that follow gradients share: a whitened target for each run, and missing data as unknowns."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from ..core import hooks
from ..core.compiling import once
from ..core.result import Run
from ..core.target import Target
from .optimise import centred
from .sampling import Sampler

_COMPLETIONS = 2  # times that the missing data are drawn and the mode is sought, before the chains start


class GradientSampler(Sampler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.imputer = hooks.imputer(self.program)
        self.blank = Target(self.program if self.imputer is None else self.imputer.program)

    def located(self, run: Run, key: Array, progress: bool | None) -> Target:
        """The target round the mode that the family's search leads to."""
        start = hooks.start(self.program.model, run.reading, run.init)
        target = self.blank.at(start, run.init, key)
        for _ in range(1 if self.imputer is None else _COMPLETIONS):
            if self.imputer is not None:
                drawn = once(lambda at=target: self.completed(at, np.zeros(at.size), key).observed)
                target = replace(target, observed=drawn)
            target = centred(target, progress)
        return target

    def scattered(
        self, run: Run, count: int, progress: bool | None
    ) -> tuple[Target, list[Float[np.ndarray, "size"]]]:
        """The run's target, and starts that lie two standard deviations out in random directions."""
        search_key, start_key = jax.random.split(run.key)
        target = self.located(run, search_key, progress)
        generator = np.random.default_rng(np.asarray(jax.random.key_data(start_key)))
        shape = (count, target.size)
        starts = generator.normal(0, 2, shape) if target.whitened else generator.uniform(-2, 2, shape)
        return target, resumed(target, run, starts)

    def completed(self, target: Target, position: Float[Any, "size"], key: Array) -> Target:
        """With the missing data drawn afresh, given the position. That is an exact Gibbs step."""
        if self.imputer is None:
            return target
        return replace(
            target, observed=self.imputer.draw(jax.random.fold_in(key, 1), target.values(position))
        )


def resumed(
    target: Target, run: Run, scattered: Float[Any, "chains size"]
) -> list[Float[np.ndarray, "size"]]:
    """The chains' first positions, with any sites that an earlier fit has drawn put where it left them."""
    positions = list(np.asarray(scattered))
    return list(map(target.position_of, run.draws, positions)) if run.draws else positions
