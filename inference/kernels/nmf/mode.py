"""The mode of IS-NMF by multiplicative updates: the method "mu" of `fit`."""

import numpy as np
from jax import Array

from ....models import ISNMF
from ...core.hooks import ascend
from ...core.program import Program, Values
from ...core.progress import bar
from ...core.result import Options, Result
from . import multiplicative
from .starts import nmf_factors, nmf_values

STEPS = 1000
_SETTLED = 3e-5  # nats a parameter, gained by a step


@ascend.register
def _(model: ISNMF, program: Program, method: str, init: Values, key: Array, options: Options) -> Result:
    problem, factors = nmf_factors(model, model.scene(*program.arguments, **program.inputs), init)
    trace, settled = [multiplicative.log_density(problem, factors)], False
    with bar("updating", None, options.progress) as advance:
        while len(trace) <= (options.steps or STEPS) and not settled:
            factors = multiplicative.update(problem, factors)
            trace.append(multiplicative.log_density(problem, factors))
            settled = trace[-1] - trace[-2] < _SETTLED * program.size
            advance(1)
    values = {name: np.asarray(value)[None, None] for name, value in nmf_values(problem, factors).items()}
    unfinished = f"The updates stopped after {len(trace) - 1} steps, short of a mode. Raise steps."
    return Result("point", values, objective=np.array(trace), warnings=() if settled else (unfinished,))
