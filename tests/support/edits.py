"""Subclasses of a model whose program differs from it at one site."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from audiobayes.inference.core.program import unwrapped
from numpyro.primitives import Messenger


def edited(model, site=None, change=None, before=None, **fields):
    """`change(distribution)` replaces the site's distribution, and `fields` other parts of its message.

    `before()` runs first, and may add sites. `change` then gets what it returns too.
    """

    class Edit(Messenger):
        def __init__(self, extra):
            super().__init__()
            self.extra = extra

        def process_message(self, message):
            if message["type"] == "sample" and message["name"] == site:
                message.update(fields)
                if change is not None:
                    old = message["fn"]
                    new = change(unwrapped(old), *self.extra)
                    shape = old.shape()[: len(old.shape()) - new.event_dim]
                    message["fn"] = new.expand(shape).to_event(old.event_dim - new.event_dim)

    @dataclass(frozen=True, repr=False)
    class Edited(type(model)):
        def __call__(self, *arguments, **inputs):
            with Edit(() if before is None else (before(),)):
                return super().__call__(*arguments, **inputs)

    return Edited(**model.settings())


def moved(prior):
    """The same family with other parameters."""
    if isinstance(prior, dist.MaskedDistribution | dist.CategoricalProbs):
        count = prior.enumerate_support().shape[0]
        return dist.Categorical(logits=-20.0 * np.arange(count))
    if isinstance(prior, dist.Uniform):
        return dist.Uniform(0.6 * prior.low + 0.4 * prior.high, 0.4 * prior.low + 0.6 * prior.high)
    if isinstance(prior, dist.Normal):
        return dist.Normal(prior.loc + 0.1 * (1 if jnp.ndim(prior.scale) else prior.scale), prior.scale / 10)
    if isinstance(prior, dist.Dirichlet):
        return dist.Dirichlet(3 * prior.concentration)
    if isinstance(prior, dist.Gamma | dist.InverseGamma):
        return type(prior)(prior.concentration + 2, prior.rate)
    return Tilted(prior)


class Tilted(dist.Distribution):
    """A distribution of no family that a kernel knows, on the same support."""

    pytree_data_fields = ("base",)

    def __init__(self, base):
        self.base = base
        super().__init__(base.batch_shape, base.event_shape, validate_args=False)

    @property
    def support(self):
        return self.base.support

    def sample(self, key, sample_shape=()):
        return self.base.sample(key, sample_shape)

    def log_prob(self, value, intermediates=None):
        tilt = jnp.log1p(jnp.abs(value))
        return self.base.log_prob(value) - tilt.sum(axis=tuple(range(-self.event_dim, 0)))
