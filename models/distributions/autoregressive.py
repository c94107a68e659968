"""Rows of Gaussian values, each of which depends on those before it."""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist


class Autoregressive(dist.Distribution):
    """Rows d with d = mean + slopes @ d + noise, of which the first few entries are observed."""

    support = dist.constraints.real_vector
    dims = ("note", "step")
    pytree_data_fields = ("centre", "slopes", "noise_variance", "observed")

    def __init__(self, centre: Any, slopes: Any, noise_variance: Any, observed: Any) -> None:
        self.centre = centre
        self.slopes = slopes
        self.noise_variance = noise_variance
        self.observed = observed
        super().__init__(batch_shape=centre.shape[:1], event_shape=centre.shape[1:], validate_args=False)

    def log_prob(self, value: Any, intermediates: Any = None) -> Any:
        each = dist.Normal(self.centre + value @ self.slopes.T, jnp.sqrt(self.noise_variance)).log_prob(value)
        return jnp.sum(self.observed * each, axis=-1)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        driven = dist.Normal(self.centre, jnp.sqrt(self.noise_variance)).sample(key, sample_shape)
        return driven @ jnp.linalg.inv(jnp.eye(len(self.slopes)) - self.slopes).T
