"""The EM algorithm of Deleforge and Horaud as published (eqs. 8 to 13), with its stochastic start."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ....models.distributions.cue_mixture import assign
from ....models.features.cues import wrap
from ...core.program import Values
from .updates import Problem

RESTARTS, TRIAL_STEPS, STEPS, TIED_STEPS = 10, 2, 20, 10
_FLOORS = np.array([0.1, 1e-3])[:, None, None]  # dB² and rad²; the paper has none, and its variances collapse
Shares = Float[Array, "sources frequency frames"]


@jax.jit
def expect(problem: Problem, values: Values) -> tuple[Shares, Float[Array, ""]]:
    """The responsibilities, and the log-likelihood of eq. 6."""
    shares, density = assign(problem.talkers(values), problem.cues)
    return shares[:, 0], jnp.sum(problem.significant * density)


@partial(jax.jit, static_argnums=2)
def maximise(problem: Problem, shares: Shares, tied: bool, position: Array | None = None) -> Values:
    """The M step. With `tied`, a source has one pair of variances. A given `position` is kept."""
    (level, phase), shares = problem.cues, shares * problem.significant
    count = shares.sum(axis=2) + 1e-9
    means = (problem.features[:, 0], jnp.arctan2(problem.features[:, 3], problem.features[:, 2]))

    def scatter(centres: Array) -> Float[Array, "2 sources frequency"]:
        errors = jnp.stack([level - centres[0][..., None], wrap(phase - centres[1][..., None])])
        return jnp.sum(shares * errors**2, axis=-1) / count + _FLOORS

    def pooled(variance: Array, weights: Array) -> Array:
        return jnp.sum(weights * variance, axis=-1, keepdims=True) / weights.sum(axis=-1, keepdims=True)

    if position is None:
        turn = jnp.arctan2(jnp.sum(shares * jnp.sin(phase), axis=2), jnp.sum(shares * jnp.cos(phase), axis=2))
        centres = jnp.stack([jnp.sum(shares * level, axis=2) / count, turn])
        errors = jnp.stack([centres[0][:, None] - means[0], wrap(centres[1][:, None] - means[1])])
        variance, weights = scatter(centres)[:, :, None] + errors**2, count[:, None]
        cost = jnp.sum(
            weights * jnp.log(jnp.prod(pooled(variance, weights) if tied else variance, axis=0)), axis=-1
        )
        position = jnp.argmin(cost - 2 * problem.log_prior, axis=1)
    variance = scatter(jnp.stack([mean[position] for mean in means]))
    variance = jnp.broadcast_to(pooled(variance, count), variance.shape) if tied else variance
    weight = (count / count.sum(axis=0)).T
    return {
        "position": position,
        "weight": weight,
        "level_variance": variance[0],
        "phase_precision": 1 / variance[1],
    }


@jax.jit
def _drawn(shares: Shares, key: Array) -> Shares:
    """The S step."""
    reached, mark = jnp.cumsum(shares, axis=0), jax.random.uniform(key, shares.shape[1:], jnp.float32)
    return ((reached - shares <= mark) & (mark < reached)).astype(shares.dtype)


def run(
    problem: Problem, init: Values, key: Array, steps: int | None
) -> tuple[Values, Float[np.ndarray, "steps"]]:
    sources = len(problem.log_prior)

    def climb(values: Values, trace: list[float], count: int) -> tuple[Values, list[float]]:
        shares, likelihood = expect(problem, values)
        trace = trace or [float(likelihood)]
        for _ in range(count):
            # Eq. 13 is approximate for wrapped phases, so a move that lowers the likelihood is undone.
            for kept in (None, values["position"]):
                trial = maximise(problem, shares, len(trace) <= TIED_STEPS, kept)
                found = expect(problem, trial)
                if found[1] >= likelihood:
                    values, (shares, likelihood) = trial, found
                    break
            trace.append(float(likelihood))
        return values, trace

    def restart(key: Array) -> tuple[Values, list[float]]:
        keys, even = jax.random.split(key, 3), jnp.full((sources, *problem.significant.shape), 1 / sources)
        position = jnp.asarray(init.get("position", jax.random.categorical(keys[0], problem.log_prior)))
        values = maximise(problem, _drawn(even, keys[1]), True, position)
        return climb(maximise(problem, _drawn(expect(problem, values)[0], keys[2]), True), [], TRIAL_STEPS)

    values, trace = climb(
        *max(map(restart, jax.random.split(key, RESTARTS)), key=lambda one: one[1][-1]), steps or STEPS
    )
    return values, np.array(trace)
