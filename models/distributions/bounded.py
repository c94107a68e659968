"""Levels that are either a sound's own, or a louder sound's."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

ERROR_DB = 1.0
"""The error of a clean band's level."""
COVER_DB = 35.0
"""An obscured band's level is equally likely anywhere above the sound's own, with a density of one over
this. It is twice the mean excess of such bands in chords of two notes."""


class Bounded(dist.Distribution):
    """Where a band is clean its level is `own`. Elsewhere the level is only an upper bound on `own`.

    The density of an obscured level has no upper end, and draws keep within `COVER_DB` of `own`.
    Bands that are not `present` count for nothing. Unless it is `bounded`, an obscured band says nothing either.
    """

    support = dist.constraints.real_vector
    pytree_data_fields = ("own", "clean", "present")
    pytree_aux_fields = ("bounded",)  # type: ignore[assignment]

    def __init__(self, own: Any, clean: Any, present: Any, bounded: bool = True) -> None:
        self.own = own
        self.clean = clean
        self.present = present
        self.bounded = bounded
        shape = jnp.broadcast_shapes(jnp.shape(own), jnp.shape(clean), jnp.shape(present))
        super().__init__(batch_shape=shape[:-1], event_shape=shape[-1:], validate_args=False)

    def log_prob(self, value: Any, intermediates: Any = None) -> Any:
        covered = jnp.where(self.bounded & (value < self.own), -jnp.inf, -jnp.log(COVER_DB))
        each = jnp.where(self.clean, dist.Normal(self.own, ERROR_DB).log_prob(value), covered)
        return jnp.sum(jnp.where(self.present, each, 0), axis=-1)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        (one, other), shape = jax.random.split(key), self.shape(sample_shape)
        error, cover = ERROR_DB * jax.random.normal(one, shape), COVER_DB * jax.random.uniform(other, shape)
        return self.own + jnp.where(self.clean, error, cover)
