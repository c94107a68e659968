"""A hidden indicator that comes in bursts."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax
from jaxtyping import Float, Int


class Bursts(dist.Distribution):
    """A Markov chain of zeros and ones, which leaves zero with chance `begin` and one with chance `end`.

    It is at zero before its first step.
    """

    support = dist.constraints.independent(dist.constraints.integer_interval(0, 1), 1)
    dims = ("time",)
    pytree_data_fields = ("begin", "end")

    def __init__(self, begin: Any, end: Any, length: int) -> None:
        self.begin, self.end = begin, end
        super().__init__(event_shape=(length,), validate_args=False)

    @property
    def log_steps(self) -> Float[Array, "before after"]:
        return jnp.log(jnp.array([[1 - self.begin, self.begin], [self.end, 1 - self.end]]))

    def log_prob(self, value: Any, intermediates: Any = None) -> Float[Array, "*batch"]:
        value = jnp.asarray(value, int)
        return self.log_steps[jnp.roll(value, 1, -1).at[..., 0].set(0), value].sum(axis=-1)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Int[Array, "*batch time"]:
        def step(before: Array, uniform: Array) -> tuple[Array, Array]:
            now = (uniform < jnp.where(before, 1 - self.end, self.begin)).astype(int)
            return now, now

        uniforms = jax.random.uniform(key, self.event_shape + sample_shape)
        return jnp.moveaxis(lax.scan(step, jnp.zeros(sample_shape, int), uniforms)[1], 0, -1)
