"""Point estimates by L-BFGS."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize
from jax import Array
from jaxtyping import Float
from threadpoolctl import threadpool_limits

from ...audio import InputError
from ..core.compiling import compiled
from ..core.progress import bar
from ..core.result import Options, Result
from ..core.target import Target

STEPS = 1000
_MANY = 150  # parameters; with more, a climb is ended once ten steps gain little for each


class Optimum(NamedTuple):
    position: Float[np.ndarray, "size"]
    trace: Float[np.ndarray, "steps"]  # the value maximised, at the start and after each step
    converged: bool


def maximise(
    objective: Callable[[Array], Array], target: Target, steps: int, progress: bool | None
) -> Optimum:
    """Climb from the target's centre."""
    origin = np.zeros(target.size)
    evaluate = compiled(jax.value_and_grad(objective), origin)
    trace = [float(evaluate(origin)[0])]
    if not np.isfinite(trace[0]):
        raise InputError("The log density is not finite at the start. Check the data, or pass another init.")

    best: dict[str, Any] = {"value": trace[0], "position": origin}  # a failed line search may end elsewhere

    def loss(position: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = jax.device_get(evaluate(position))
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            # A finite wall makes the line search step back; NaN would end it.
            return 1e3 + abs(trace[-1] - trace[0]), np.zeros_like(position)
        if value > best["value"]:
            best.update(value=value, position=position.copy())
        return trace[0] - float(value), -gradient

    def settled() -> bool:
        return len(trace) > 10 and trace[-1] - trace[-10] < (
            2e-3 * target.size if target.size > _MANY else 0.01
        )

    # In whitened units, a gradient of g means being about g posterior standard deviations away.
    tolerance = 0.02 if target.whitened else 1e-6
    with bar("optimising", None, progress) as advance, threadpool_limits(1):

        def record(intermediate_result: scipy.optimize.OptimizeResult) -> None:
            trace.append(trace[0] - intermediate_result.fun)
            advance(1)
            if target.size > _MANY and settled():
                raise StopIteration

        options = {"maxiter": steps, "gtol": tolerance, "ftol": 1e-13, "maxcor": 10 if target.large else 30}
        found = scipy.optimize.minimize(
            loss, origin, jac=True, method="L-BFGS-B", callback=record, options=options
        )
    return Optimum(best["position"], np.array(trace), bool(found.success or settled()))


def point_estimate(target: Target, key: Array, options: Options) -> Result:
    """The mode of the program's density, in the units of its own sites."""
    found = maximise(target.log_joint, target, options.steps or STEPS, options.progress)
    values = {name: value[None] for name, value in target.describe(found.position[None]).items()}
    unfinished = f"The optimiser stopped after {len(found.trace) - 1} steps, short of a mode. Raise steps."
    return Result("point", values, objective=found.trace, warnings=() if found.converged else (unfinished,))


def centred(target: Target, progress: bool | None) -> Target:
    """Move a whitened target to its mode. Others stay, since a hierarchical model's mode is a trap."""
    if not target.whitened:
        return target
    return target.moved_to(
        maximise(lambda position: -target.energy(position), target, 100, progress).position
    )
