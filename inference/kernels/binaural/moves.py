"""Moving a source across the map with the bins' assignments summed out, and keeping the sources' labels steady.

Given the assignments, a source's direction is all but certain, since the bins were chosen to suit it. So
the plain Gibbs sweep never leaves a wrong direction.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ....models.distributions.cue_mixture import assign
from ...core.program import Values
from .updates import Problem


def jump(
    problem: Problem, log_proposal: Float[Array, "sources positions"], values: Values, key: Array
) -> Values:
    """A Metropolis-Hastings step that offers one source a direction from a fixed proposal."""
    keys, old = jax.random.split(key, 3), jnp.asarray(values["position"])
    source = jax.random.randint(keys[0], (), 0, len(old))
    new = old.at[source].set(jax.random.categorical(keys[1], log_proposal[source]).astype(old.dtype))

    def merit(position: Int[Array, "sources"]) -> Float[Array, ""]:
        density = assign(problem.talkers({**values, "position": position}), problem.cues)[1]
        prior = (problem.log_prior - log_proposal)[source, position[source]]
        return jnp.sum(problem.significant * density) + prior

    before, after = jax.lax.map(merit, jnp.stack([old, new]))
    return {**values, "position": jnp.where(jnp.log(jax.random.uniform(keys[2])) < after - before, new, old)}


def exchangeable(problem: Problem) -> bool:
    """Whether all sources have the same priors."""
    sources = len(problem.log_prior)
    by_source = [problem.log_prior, *problem.shape, *problem.scale, problem.concentration.T[:sources]]
    return all(np.all(np.asarray(one) == np.asarray(one)[0]) for one in by_source)


def matching(
    problem: Problem, position: Int[Array, "sources"], reference: Int[Array, "sources"]
) -> Int[Array, "sources"]:
    """For each reference, the source whose direction sounds most like it. The closest pairs go first."""
    phases = problem.features[:, 2:]
    distance = jnp.sum((phases[reference][:, None] - phases[position]) ** 2, axis=(2, 3))
    order = jnp.zeros(len(reference), int)
    for _ in range(len(reference)):
        row, column = jnp.unravel_index(distance.argmin(), distance.shape)
        order, distance = order.at[row].set(column), distance.at[row].set(jnp.inf).at[:, column].set(jnp.inf)
    return order


def reordered(values: Values, order: Int[Array, "sources"]) -> Values:
    found = {
        name: jnp.asarray(values[name])[order] for name in ("position", "level_variance", "phase_precision")
    }
    return {**values, **found, "weight": jnp.asarray(values["weight"])[:, jnp.append(order, len(order))]}
