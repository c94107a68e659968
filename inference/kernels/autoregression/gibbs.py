"""Exact Gibbs sampling for `AR`. It alternates between the clean signal and a linear regression on it.

A. Pakman and L. Paninski. "Exact Hamiltonian Monte Carlo for Truncated Multivariate Gaussians". Journal of
Computational and Graphical Statistics 23(2), 518–542, 2014.
"""

from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Bool, Float, Int

from ....models.distributions.ar_process import ARProcess, Banded, Damage
from ....models.distributions.bursts import Bursts
from ...core.program import Values
from .problem import Problem

_MOST_BOUNCES = 20_000


def sweep(problem: Problem, values: Values, samples: Array, held: Collection[str], key: Array) -> Values:
    """`samples` are at unit level. The sites in `held` stay as they are."""
    keys, now = iter(jax.random.split(key, 10)), dict(values)
    process, clipped = _process(problem, now), np.flatnonzero(problem.sides)
    clean = process.filled(samples, next(keys))[0]  # the missing samples are drawn afresh, and then forgotten
    sides = problem.sides * ("excess" not in held)

    def redraw(name: str, count: Any, energy: Any) -> None:
        if name in problem.priors and name not in held:
            shape, scale = problem.priors[name]
            now[name] = (scale + energy / 2) / jax.random.gamma(
                next(keys), shape + count / 2, jnp.shape(energy)
            )

    if "hit" in now:
        hit, clean = _hits(problem, process, now, samples, clean, next(keys))
        shown = hit & problem.exposed
        places, free = np.arange(len(samples)), shown | problem.missing | (sides != 0)
        clean = _together(
            process, places, free, shown / now["click_variance"], sides, samples, clean, next(keys)
        )
        redraw("click_variance", shown.sum(), jnp.sum(shown * (samples - clean) ** 2))
        idle = now["click_variance"] ** 0.5 * jax.random.normal(next(keys), samples.shape)
        now |= {"hit": hit.astype(int), "click": jnp.where(shown, samples - clean, idle)}
    elif sides.any():
        places = np.flatnonzero(problem.missing | (sides != 0))
        clean = _together(process, places, True, 0.0, sides[places], samples, clean, next(keys))
    if sides.any():
        now["excess"] = (sides * (clean - samples))[clipped]

    now["coefficients"] = _coefficients(problem, process, now, clean, next(keys))
    squares = problem.weights * _process(problem, now).errors(clean) ** 2
    redraw("shrinkage", problem.order, jnp.sum((now["coefficients"] / problem.spread) ** 2))
    redraw(
        "variance", problem.weights.sum(), jnp.sum(squares / now.get("swell", jnp.ones(1))[problem.blocks])
    )
    counts = np.bincount(problem.blocks, problem.weights)
    redraw("swell", counts, jax.ops.segment_sum(squares, problem.blocks, len(counts)) / now["variance"])
    return now


def _process(problem: Problem, values: Values) -> ARProcess:
    clipped = np.flatnonzero(problem.sides)
    beyond = jnp.zeros(len(problem.sides)).at[clipped].set(problem.sides[clipped] * values.get("excess", 0.0))
    clicks = problem.exposed * values.get("hit", 0) * values.get("click", 0.0)
    damage = Damage(0.0, clicks, beyond, np.array([-np.inf, np.inf]), np.flatnonzero(problem.missing))
    variance = values["variance"] * values.get("swell", jnp.ones(1))[problem.blocks]
    return ARProcess(values["coefficients"], variance, opening=problem.opening, damage=damage)


def _coefficients(
    problem: Problem, process: ARProcess, values: Values, clean: Float[Array, "time"], key: Array
) -> Float[Array, "lag"]:
    past = jnp.stack([jnp.roll(clean, lag + 1) for lag in range(problem.order)])
    weighted = past * process.weights
    root = jnp.linalg.cholesky(weighted @ past.T + jnp.diag(problem.spread**-2 / values["shrinkage"]))
    white = solve_triangular(root, jax.random.normal(key, (problem.order,)), lower=True, trans="T")
    return cho_solve((root, True), weighted @ clean) + white


def _hits(
    problem: Problem, process: ARProcess, values: Values, samples: Array, clean: Array, key: Array
) -> tuple[Bool[Array, "time"], Float[Array, "time"]]:
    """Each sample's indicator with its click integrated out, and then the click.

    Samples more than the order apart do not interact, so each step takes a whole comb of them.
    """
    times, steps = np.arange(len(samples)), Bursts(*problem.chances, len(samples)).log_steps
    own = process.band(times)[:, 0] * problem.exposed
    precision = own + 1 / values["click_variance"]

    def comb(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (hit, clean), keys = state, jax.random.split(jax.random.fold_in(key, index))
        pull = problem.exposed * (process.pressure(clean) + own * (samples - clean))
        before, after = jnp.append(0, hit[:-1]), jnp.append(hit[1:], 0)
        odds = pull**2 / precision / 2 - jnp.log(precision * values["click_variance"]) / 2
        odds += (
            steps[before, 1] - steps[before, 0] + (times < times[-1]) * (steps[1, after] - steps[0, after])
        )
        drawn = jax.random.logistic(keys[0], times.shape) < odds
        click = pull / precision + jax.random.normal(keys[1], times.shape) / jnp.sqrt(precision)
        chosen = times % (problem.order + 1) == index
        return jnp.where(chosen, drawn, hit), jnp.where(
            chosen & problem.exposed, samples - drawn * click, clean
        )

    hit, clean = lax.fori_loop(0, problem.order + 1, comb, (jnp.asarray(values["hit"], int), clean))
    return hit > 0, clean


def _together(
    process: ARProcess,
    places: Int[np.ndarray, "places"],
    free: Any,
    extra: Any,
    sides: Int[np.ndarray, "places"],
    samples: Float[Array, "time"],
    clean: Float[Array, "time"],
    key: Array,
) -> Float[Array, "time"]:
    """All the damaged samples at once. Those under a click are tied to the recording with the precision `extra`."""
    factor, start = process.precision(places, free, extra), clean[places]
    mean = start - factor.solved(free * (process.pressure(clean)[places] + extra * (start - samples[places])))
    kick = factor.coloured(jax.random.normal(key, places.shape))
    if sides.any():
        kick = _bounced(factor, start - mean, kick, sides, sides * (mean - samples[places]))
    return clean.at[places].set(jnp.where(free, mean + kick, start))


def _bounced(
    factor: Banded,
    position: Float[Array, "places"],
    velocity: Float[Array, "places"],
    sides: Int[np.ndarray, "places"],
    room: Float[Array, "places"],
) -> Float[Array, "places"]:
    """Pakman and Paninski's exact Hamiltonian step for a centred Gaussian, cut to sides · position + room > 0.

    A free particle circles, and after a quarter turn is an independent draw. Here it bounces off the
    limits on its way. A path with too many bounces is rejected, as its reverse would be.
    """

    def fly(state: Any) -> Any:
        position, velocity, left, count = state
        reach, phase = jnp.hypot(position, velocity), jnp.arctan2(sides * velocity, sides * position)
        crossing = jnp.maximum(phase + jnp.arccos(jnp.clip(-room / reach, -1, 1)), 0)
        times = jnp.where((sides != 0) & (reach > room), crossing, jnp.inf)
        wall, time = jnp.argmin(times), jnp.minimum(times.min(), left)
        position, velocity = (
            position * jnp.cos(time) + velocity * jnp.sin(time),
            velocity * jnp.cos(time) - position * jnp.sin(time),
        )
        normal = factor.solved(jnp.zeros_like(position).at[wall].set(1.0))
        return position, velocity - 2 * velocity[wall] / normal[wall] * normal, left - time, count + 1

    first = (position, velocity, jnp.asarray(np.pi / 2), jnp.asarray(0))
    end, _, left, _ = lax.while_loop(lambda state: (state[2] > 0) & (state[3] < _MOST_BOUNCES), fly, first)
    return jnp.where(left > 0, position, end)
