"""Gamma factors in bulk: the expectations that EM and VB need, and a quick Gibbs step."""

from collections.abc import Mapping
from functools import reduce
from math import lgamma, log
from operator import mul
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

_SHIFT = 6  # the series below are good to 1e-10 from here up


class Prior(NamedTuple):
    """Gamma(shape, rate): of a site, or of the reciprocal of an inverse-gamma site."""

    shape: Any
    rate: Any


class Belief(NamedTuple):
    """Gamma(shape, rate), or a point at the mode of its logarithm.

    That mode is the mean, so EM is VB with ψ(shape) replaced by log shape, and with no entropy.

    Attributes:
        psi: ψ(shape), or None for a point.
    """

    shape: Float[Array, "*#shape"]
    rate: Float[Array, "*shape"]
    psi: Float[Array, "*#shape"] | None

    @staticmethod
    def of(shape: Any, rate: Any, spread: bool) -> "Belief":
        shape = jnp.asarray(shape, rate.dtype)
        return Belief(shape, rate, digamma(shape) if spread else None)

    @property
    def mean(self) -> Float[Array, "*shape"]:
        return self.shape / self.rate

    @property
    def geometric(self) -> Float[Array, "*shape"]:
        """exp E log x."""
        return self.mean if self.psi is None else jnp.exp(self.psi) / self.rate

    def total_shortfall(self) -> Float[Array, ""]:
        """The sum of E log x − log E x."""
        return (
            jnp.zeros(()) if self.psi is None else jnp.mean(self.psi - jnp.log(self.shape)) * self.rate.size
        )

    def total_log(self) -> Float[Array, ""]:
        """The sum of E log x."""
        return (
            sum_log(self.mean) if self.psi is None else self.psi.mean() * self.rate.size - sum_log(self.rate)
        )

    def total_entropy(self) -> Float[Array, ""]:
        """Of log x."""
        if self.psi is None:
            return jnp.zeros(())
        return jnp.mean(log_gamma(self.shape) + self.shape * (1 - self.psi)) * self.rate.size

    def against(self, shape: float, rate: float) -> Float[Array, ""]:
        """Minus the divergence from a gamma prior; for a point, the prior density of its logarithm."""
        constant = self.rate.size * (shape * log(rate) - lgamma(shape))
        return constant + shape * self.total_log() - rate * self.mean.sum() + self.total_entropy()


def sum_log(values: Float[Array, "lead *shape"]) -> Float[Array, ""]:
    """Logarithms are slow, so one is taken of each product of three."""
    groups = [values[at : at + 3] for at in range(0, len(values), 3)]
    return sum(jnp.log(reduce(mul, group)).sum() for group in groups)  # type: ignore[return-value]


def digamma(x: Any) -> Float[Array, "*shape"]:
    """For positive x. It and `log_gamma` skip the reflection formula, which takes most of JAX's time."""
    z = x + _SHIFT
    tail = jnp.polyval(np.array([1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12, 0]), 1 / z**2)
    rising, slope = _rising(x)
    return jnp.log(z) - 0.5 / z - tail - slope / rising


def log_gamma(x: Any) -> Float[Array, "*shape"]:
    z = x + _SHIFT
    tail = jnp.polyval(np.array([1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12]), 1 / z**2) / z
    return (z - 0.5) * jnp.log(z) - z + 0.5 * np.log(2 * np.pi) + tail - jnp.log(_rising(x)[0])


def _rising(x: Any) -> tuple[Any, Any]:
    """x (x + 1) ... (x + 5), and its derivative."""
    product, slope = x, 1.0
    for step in range(1, _SHIFT):
        product, slope = product * (x + step), slope * (x + step) + product
    return product, slope


def redraw(
    key: Array, shape: Float[Any, "*#shape"], rate: Float[Array, "*shape"], current: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """One round of Marsaglia and Tsang's rejection sampler. The few that it rejects keep their value.

    Whether a round succeeds does not depend on the current value, so this leaves Gamma(shape, rate)
    exactly invariant, at a small part of the cost of looping until every entry succeeds.
    """
    normal_key, uniform_key = jax.random.split(key)
    boosted = not (isinstance(shape, int | float) and shape >= 1)
    # Single precision is several times faster, and the test is written so as to lose no digits.
    normal = jax.random.normal(normal_key, current.shape, jnp.float32)
    centre = jnp.float32(shape + boosted - 1 / 3)
    step = normal * lax.rsqrt(9 * centre)
    limit = normal**2 / 2 + centre * (3 * (jnp.log1p(step) - step) - step**2 * (3 + step))
    excess = jnp.log1p(-jax.random.uniform(uniform_key, current.shape, jnp.float32)) - jnp.minimum(limit, 0)
    standard = jnp.where((step > -1) & (excess <= 0), centre * (1 + step) ** 3, 0)

    def scaled(standard: Array, excess: Array) -> Array:
        # Given success, the excess is the logarithm of a fresh uniform number.
        boost = jnp.exp(excess.astype(current.dtype) / shape) if boosted else 1
        return jnp.where(standard > 0, standard * boost / rate, current)

    # The branch also keeps the compiler from fusing both halves into one loop that it cannot vectorise.
    return lax.cond(standard.any(), scaled, lambda *_: current, standard, excess)


@jax.jit
def scattered(values: Mapping[str, Any], key: Array) -> dict[str, Array]:
    """Positive sites as the start of a chain. Each element is off by up to 7 dB, and all of them by up to 3 more."""
    flat, unravel = ravel_pytree(dict(values))
    steps = jax.random.uniform(key, (len(flat) + 1,), jnp.float32, minval=-1)
    return unravel(flat * jnp.exp(1.6 * steps[1:] + 0.7 * steps[0]))
