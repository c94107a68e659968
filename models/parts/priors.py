"""Priors stated as a plausible range or over named dimensions, and the conversions from Hz and dB."""

from math import log
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Float
from numpyro import sample
from numpyro.distributions import constraints, transforms

from .settings import Range

NEPERS = log(10) / 10
"""The natural logarithm of a power, for each decibel."""


class _Named(dist.Independent):
    pytree_aux_fields = ("dims",)  # type: ignore[assignment]
    dims: tuple[str, ...]


def over(prior: dist.Distribution, **sizes: int) -> dist.Distribution:
    """Independent copies of a prior, as one array whose dimensions have these names and sizes.

    This is `prior.expand(sizes).to_event(...)`, with names for ArviZ. The last may be the prior's own.

    >>> over(dist.LogNormal(0, 2), frequency=257, component=8).shape()
    (257, 8)
    """
    batch = tuple(sizes.values())[: len(sizes) - prior.event_dim]
    array = _Named(prior.expand(batch), len(batch))
    array.dims = tuple(sizes)
    return array


def standard(name: str, **sizes: int) -> Array:
    """A site of independent standard normal values."""
    return sample(name, over(dist.Normal(), **sizes))  # type: ignore[return-value]


def moments(span: Range) -> tuple[float, float]:
    """The mean and standard deviation of `normal`."""
    return (span[0] + span[1]) / 2, (span[1] - span[0]) / (2 * 1.959964)


def normal(span: Range, shift: Any = 0.0) -> dist.Normal:
    """The normal distribution with 95% of its mass in the range, moved up by `shift`."""
    mean, sd = moments(span)
    return dist.Normal(shift + mean, sd)


def log_normal(span: Range, floor: float = 0.0) -> dist.TransformedDistribution:
    """`floor` is added to every value."""
    base = normal((log(span[0]), log(span[1])))
    lift = transforms.AffineTransform(floor, 1.0, domain=constraints.positive)
    return dist.TransformedDistribution(base, [transforms.ExpTransform(), *([lift] if floor else [])])


def logit_normal(span: Range, limit: float) -> dist.TransformedDistribution:
    """Like `log_normal` for small values, but bounded above by `limit`."""
    low, high = (log(edge / (limit - edge)) for edge in span)
    stretch = transforms.AffineTransform(0.0, limit, domain=constraints.unit_interval)
    return dist.TransformedDistribution(normal((low, high)), [transforms.SigmoidTransform(), stretch])


def power(level_db: Any) -> Float[Array, "..."]:
    """The variance at a level in dB, where 0 dB is a variance of one."""
    return jnp.exp(level_db * NEPERS)


def radians(frequency_hz: Any, rate: int) -> Float[Array, "..."]:
    """The paper's ω, in radians a sample."""
    return 2 * jnp.pi * frequency_hz / rate


def decay(bandwidth_hz: Any, rate: int) -> Float[Array, "..."]:
    """The paper's ψ for a full width at half maximum. The width is exact for narrow bands."""
    return jnp.exp(-jnp.pi * bandwidth_hz / rate)
