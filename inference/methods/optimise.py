"""Point estimates by L-BFGS."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize
from jax import Array
from jaxtyping import Float
from threadpoolctl import threadpool_limits

from ...audio import InputError
from ..core.compiling import compiled
from ..core.result import Options, Result
from ..core.target import Target
from ..progress import bar

STEPS = 1000
_STIFF = 100.0  # a whitened coordinate curves so much only if its start missed an edit to the program
# The widest unit for a logarithm. A sparse prior's flat tail ends at a wall, which a longer step would leap into.
WIDEST_LOG = 1.5
_CLIMBS = 4
_FAR = (
    2.0  # standard deviations of each coordinate, beyond which a climb has left the start's curvature behind
)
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


def point_estimate(target: Target, options: Options) -> Result:
    """The mode of the program's density, in the units of its own sites."""
    target = rescaled(target, Target.log_joint)
    found = maximise(target.log_joint, target, options.steps or STEPS, options.progress)
    values = {name: value[None] for name, value in target.describe(found.position[None]).items()}
    unfinished = f"The optimiser stopped after {len(found.trace) - 1} steps, short of a mode. Raise steps."
    return Result("point", values, objective=found.trace, warnings=() if found.converged else (unfinished,))


def centred(target: Target, progress: bool | None) -> Target:
    """Move a whitened target to its mode. Others stay, since a hierarchical model's mode is a trap."""
    if not target.whitened or target.trap:
        return target
    for _ in range(_CLIMBS):
        start = rescaled(target, _log_density)
        target = climbed(start, progress)
        if target.scale.ndim == 1 or target.size > _MANY:
            break
        if np.sum(np.linalg.solve(start.scale, target.centre - start.centre) ** 2) < _FAR**2 * target.size:
            break
        target = _whitened_again(target)  # the start was made for another program, and its curvature is stale
    return target


def _whitened_again(target: Target) -> Target:
    """By the curvature at the centre, which must be a mode."""
    slope = log_density_slope(target)
    rows = [np.asarray(slope(-nudge)[1] - slope(nudge)[1]) / 2e-3 for nudge in 1e-3 * np.eye(target.size)]
    curvatures, axes = np.linalg.eigh(np.nan_to_num(rows + np.transpose(rows)) / 2)
    root = np.linalg.cholesky(axes * np.maximum(np.abs(curvatures), 1 / _STIFF) @ axes.T)
    return replace(target, scale=target.scale @ np.linalg.inv(root.T))  # both are upper triangular


def climbed(target: Target, progress: bool | None) -> Target:
    """A large target climbs for longer, since a sampler would need many more gradients to get as far."""
    steps = 400 if target.large else 100
    return target.moved_to(maximise(partial(_log_density, target), target, steps, progress).position)


def rescaled(
    target: Target, objective: Callable[[Target, Array], Array] | None = None, rounds: int = 0
) -> Target:
    """Shrink the coordinates of a whitened target that are far stiffer than they should be.

    Given `rounds`, bring the curvature of every coordinate of any target near one.
    """
    if not (rounds or target.whitened):
        return target
    origin, factor = np.zeros(target.size), np.ones(target.size)
    evaluate = compiled(jax.value_and_grad(partial(objective or _log_density, target)), origin)
    generator, slope = np.random.default_rng(0), np.asarray(evaluate(origin)[1])
    for _ in range(rounds or 1):
        # Random signs times the Hessian give the length of each of its rows.
        nudges = 1e-4 * factor * generator.choice([-1.0, 1.0], (4, target.size))
        changes = [factor * (np.asarray(evaluate(nudge)[1]) - slope) / 1e-4 for nudge in nudges]
        curvature = np.nan_to_num(np.sqrt(np.mean(np.square(changes), axis=0)), nan=1.0, posinf=1.0)
        factor /= np.sqrt(
            np.maximum(curvature, 0.01) if rounds else np.where(curvature > _STIFF, curvature, 1.0)
        )
    if rounds:
        factor = np.where(target.bounded, np.minimum(factor, WIDEST_LOG / target.scale), factor)
    return replace(target, scale=target.scale * factor)


def log_density_slope(target: Target) -> Callable[[Any], tuple[Array, Array]]:
    """The log density of a position, and its gradient."""
    return compiled(jax.value_and_grad(partial(_log_density, target)), np.zeros(target.size))


def _log_density(target: Target, position: Array) -> Array:
    return -target.energy(position)
