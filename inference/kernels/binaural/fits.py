"""The kernels of `BinauralMixture` as methods of `fit`."""

from typing import Any

import jax
import numpy as np
from jax import Array

from ....audio import InputError
from ....models import BinauralMixture
from ....models.binaural import Ears
from ...core.hooks import Sweeper, ascend, start, sweeper
from ...core.program import Program, Values
from ...core.result import Options, Result
from ...core.target import Start
from . import paper, updates
from .search import search
from .updates import Problem

STEPS = 10
MISMATCH = (
    "The map fits this recording loosely, as one of another head or room would. Trust left and right only."
)


def climb(scene: Ears, init: Values, steps: int = STEPS) -> tuple[Values, list[float]]:
    """Search, then EM."""
    problem, trace = Problem.of(scene), []
    position = init["position"] if "position" in init else search(scene).position
    values = {**updates.first_values(problem, position), **init}
    for _ in range(steps + 1):  # the last only measures
        final = values
        values, objective = updates.em_step(problem, values)
        trace.append(float(objective))
    return jax.device_get(final), trace


@ascend.register
def _(
    model: BinauralMixture, program: Program, method: str, init: Values, key: Array, options: Options
) -> Result:
    scene = model.scene(*program.arguments, **program.inputs)
    if model.likelihood == "paper":
        values, trace = paper.run(Problem.of(scene), init, key, options.steps)
    else:
        values, trace = climb(scene, init, options.steps or STEPS)  # type: ignore[assignment]
    point = {name: np.asarray(value)[None, None] for name, value in values.items()}
    return Result("point", point, objective=np.array(trace))


def _robust_only(model: BinauralMixture) -> None:
    if model.likelihood == "paper":
        raise InputError(
            'The paper\'s likelihood is fitted by its own "em" alone. Use that, or the robust one.'
        )


@sweeper.register
def _(model: BinauralMixture, *arguments: Any, **inputs: Any) -> Sweeper:
    _robust_only(model)
    scene = model.scene(*arguments, **inputs)
    problem, first = Problem.of(scene), {} if scene.cues is None else climb(scene, {})[0]

    def sweep(values: Values, observed: Values, key: Array) -> Values:
        return updates.sweep(problem._replace(cues=observed["cues"]), values, key)

    return Sweeper(lambda _: first, sweep, {"cues": scene.cues})


@start.register
def _(model: BinauralMixture, data: Any, inputs: Values, init: Values) -> Start:
    """The positions that this finds are held, and only the rest is left to NUTS or SVI."""
    _robust_only(model)
    scene = model.scene(data, **inputs)
    values = dict(climb(scene, init)[0])
    counts = values["weight"] * scene.significant.sum(axis=1, keepdims=True)
    spread = updates.PRIOR_SHAPE + counts[:, :-1].T / 4
    precision = {"weight": 1 + counts[:, :-1] / 4, "level_variance": spread, "phase_precision": spread}
    return Start(values, np.concatenate([precision[name].ravel() for name in values if name in precision]))
