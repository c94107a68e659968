"""Steps for the sites that say where each source is, with its covariances at their best or summed out.

Each takes the sum over frames of image imageᴴ / variance. It returns the new places, and the belief about the
program's Bartlett factors that goes with them.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jaxtyping import Float

from ....models.features.mixing import lower_inverse
from ....models.parts.rooms import PLACES, expected_root
from ...core.program import Values
from .mixing_steps import Matrices, Wishart

Frequencies = Float[Array, "frequency"]
STEP = {"delay": 0.003, "level": 0.3, "diffuse": 0.5, "log_spacing": 0.1}
"""About what a second of speech leaves in doubt."""


def places_in(values: Values) -> Values:
    return {name: values[name] for name in PLACES if name in values}


def log_prior(places: Values) -> Float[Array, "sources"]:
    terms = [dist.Normal(*PLACES[name]).log_prob(value) for name, value in places.items()]
    return sum(term.reshape(len(term), -1).sum(axis=1) for term in terms)  # type: ignore[return-value]


def whitened(places: Values, frequencies: Frequencies, scatter: Matrices) -> Matrices:
    """As the Bartlett factors see it. With no places, they see it as it is."""
    if not places:
        return scatter
    inverse = lower_inverse(expected_root(places, frequencies))
    return _product(_product(inverse, scatter), inverse.conj().mT)


def climb(
    places: Values, frequencies: Frequencies, scatter: Matrices, observations: int, spread: bool, turn: Array
) -> Values:
    """Each source takes the best of a few moves along one coordinate. The coordinates take turns."""
    table, steps = _table(places), _table(STEP, places)
    along = steps * (np.arange(table.shape[1]) == turn % table.shape[1])
    trials = table + np.array([0, -1, 1, -4, 4])[:, None, None] * along
    scores = lax.map(lambda one: _score(_named(one), frequencies, scatter, observations, spread), trials)
    return _named(trials[scores.argmax(axis=0), np.arange(len(table))])


def draw(
    places: Values, frequencies: Frequencies, scatter: Matrices, observations: int, key: Array
) -> Values:
    """A Metropolis step for each source, of a random size."""
    table, keys = _table(places), jax.random.split(key, 3)
    size = 10 ** jax.random.uniform(keys[0], (len(table), 1), minval=-1, maxval=2.5)
    trial = table + size * _table(STEP, places) * jax.random.normal(keys[1], table.shape)
    before, after = lax.map(
        lambda one: _score(_named(one), frequencies, scatter, observations, True), jnp.stack([table, trial])
    )
    taken = jnp.log(jax.random.uniform(keys[2], before.shape)) < after - before
    return _named(jnp.where(taken[:, None], trial, table))


def _score(
    places: Values, frequencies: Frequencies, scatter: Matrices, observations: int, spread: bool
) -> Float[Array, "sources"]:
    root = jnp.diagonal(expected_root(places, frequencies), axis1=-2, axis2=-1).real
    evidence = Wishart.given(observations, whitened(places, frequencies, scatter)).evidence(spread)
    return log_prior(places) + evidence - 2 * observations * jnp.log(root).sum(axis=(1, 2))


def _product(left: Matrices, right: Matrices) -> Matrices:
    return jnp.sum(left[..., None] * right[..., None, :, :], axis=-2)


def _table(values: Values, like: Values | None = None) -> Float[Array, "sources coordinates"]:
    return jnp.column_stack([jnp.broadcast_to(values[name], (like or values)[name].shape) for name in PLACES])


def _named(table: Float[Array, "sources coordinates"]) -> Values:
    return dict(zip(PLACES, [*jnp.split(table[:, :-2], 2, axis=1), table[:, -2], table[:, -1]], strict=True))
