"""EM, VB and Gibbs steps for unknown mixing: pan angles, or full-rank covariances."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float

from ....models.distributions import hermitian
from ....models.distributions.spatial_gaussian import Solved, solve
from ....models.features import mixing
from ....models.features.mixing import Mixing
from ....models.parts.rooms import SPATIAL_SCALE, expected_root
from ...core.gamma import digamma, log_gamma
from ...core.program import Values

Field = Float[Array, "sources frequency frames"]
Limits = Float[Array, "2 sources"]
Matrices = Complex[Array, "sources frequency channels channels"]


def mixing_of(known: Mixing | None, values: Values, frequencies: Float[Any, "frequency"]) -> Mixing:
    if known is not None:
        return known
    if "pan" in values:
        return mixing.panned(values["pan"], len(frequencies))
    factor = mixing.triangle(values["spatial_diagonal"], values["spatial_lower"])
    return mixing.full_rank(factor, expected_root(values, frequencies) if "delay" in values else None)


def pan_log_prior(pan: Float[Array, "sources"], limits: Limits) -> Float[Array, ""]:
    """The density of the logits, as EM takes its modes in unconstrained units. NaN outside the range."""
    low, high = limits
    return jnp.sum(jnp.log((pan - low) / (high - low)) + jnp.log((high - pan) / (high - low)))


def pan_scores(pan: Float[Array, "sources"], variance: Field, solved: Solved) -> Field:
    """Each bin's slope of the log-likelihood, by degree."""
    turn = jax.jvp(lambda at: mixing.panned(at, 1).covariance, (pan,), (jnp.ones_like(pan),))[1]
    return variance * jnp.subtract(*solved.pulls(turn))


def climb_pan(
    pan: Float[Array, "sources"], limits: Limits, variance: Field, noise: Any, mixture: Any
) -> Float[Array, "sources"]:
    """A step of Fisher scoring, kept only if it helps."""
    solved = solve(variance, mixing.panned(pan, 1).covariance, noise, mixture)
    scores = pan_scores(pan, variance, solved)
    trial = pan + scores.sum(axis=(1, 2)) / (1e-4 + (scores**2).sum(axis=(1, 2)))
    gain = _log_likelihood(trial, variance, noise, mixture) - solved.log_density.sum()
    return jnp.where(gain + pan_log_prior(trial, limits) > pan_log_prior(pan, limits), trial, pan)


def draw_pan(
    pan: Float[Array, "sources"], limits: Limits, variance: Field, noise: Any, mixture: Any, key: Array
) -> Array:
    """A Metropolis step with the sources summed out; given them, the angles could hardly move."""
    keys = jax.random.split(key, 3)
    size = 10 ** jax.random.uniform(keys[0], minval=-0.5, maxval=2.0) / np.sqrt(variance[0].size)
    trial = pan + size * jax.random.normal(keys[1], pan.shape)
    gain = _log_likelihood(trial, variance, noise, mixture) - _log_likelihood(pan, variance, noise, mixture)
    inside = jnp.all((trial > limits[0]) & (trial < limits[1]))
    return jnp.where(inside & (jnp.log(jax.random.uniform(keys[2])) < gain), trial, pan)


def _log_likelihood(pan: Array, variance: Field, noise: Any, mixture: Any) -> Float[Array, ""]:
    return solve(variance, mixing.panned(pan, 1).covariance, noise, mixture).log_density.sum()


class Wishart(NamedTuple):
    """A belief about each precision Λ, with density ∝ |Λ|^(freedom − channels) exp(−tr(scatter Λ))."""

    freedom: Float[Array, ""]
    scatter: Matrices

    @staticmethod
    def given(observations: int, scatter: Matrices) -> "Wishart":
        size = scatter.shape[-1]
        return Wishart(jnp.asarray(size + 1.0 + observations), scatter + SPATIAL_SCALE * np.eye(size))

    @property
    def _shapes(self) -> Float[Array, "channels"]:
        return self.freedom - np.arange(self.scatter.shape[-1])

    @property
    def _root(self) -> Matrices:
        return hermitian.inverse_root(self.scatter)

    def effective(self, spread: bool) -> dict[str, Array]:
        """The sites at the mean precision, or for a point at their mode."""
        return _sites(self._root * jnp.sqrt(self.freedom if spread else self._shapes))

    def evidence(self, spread: bool) -> Float[Array, "sources"]:
        """The logarithm of the density's mass, or for a point of its peak, up to a constant."""
        diagonal = jnp.diagonal(self._root, axis1=-2, axis2=-1).real
        return 2 * jnp.sum((self.freedom if spread else self._shapes) * jnp.log(diagonal), axis=(1, 2))

    def draw(self, key: Array) -> dict[str, Array]:
        (*batch, size, _), keys = self.scatter.shape, jax.random.split(key)
        diagonal = jax.random.gamma(keys[0], self._shapes, (*batch, size))
        lower = jax.random.normal(keys[1], (*batch, size * (size - 1) // 2, 2)) / np.sqrt(2)
        return _sites(self._root @ mixing.triangle(diagonal, lower))

    def objective(self, observations: int, spread: bool) -> Float[Array, ""]:
        """As `gamma.Belief.against`, with what the likelihood at the mean precision overstates."""
        size, values = self.scatter.shape[-1], self.effective(spread)
        diagonal, lower, shapes = values["spatial_diagonal"], values["spatial_lower"], self._shapes
        prior = size + 1.0 - np.arange(size)
        total = -SPATIAL_SCALE * (diagonal.sum() + jnp.sum(lower**2))
        if not spread:
            total += jnp.sum(prior * jnp.log(SPATIAL_SCALE * diagonal) - log_gamma(prior))
            return total + lower.size / 2 * np.log(SPATIAL_SCALE / np.pi)
        return total + jnp.sum(
            (size + 1) * jnp.log(SPATIAL_SCALE * diagonal / self.freedom)
            + (size + 1 - self.freedom + observations) * digamma(shapes)
            + self.freedom
            - observations * jnp.log(self.freedom)
            + log_gamma(shapes)
            - log_gamma(prior)
        )


def expected_scatter(covariance: Matrices, variance: Field, solved: Solved, observations: int) -> Matrices:
    """The sum over frames of E[image imageᴴ] / variance."""
    y = solved.whitened
    slope = hermitian.build(
        len(y), lambda i, k: jnp.sum(variance * (y[i] * y[k].conj() - solved.precision[i][k]), axis=-1)
    )
    total = (
        observations * covariance + covariance @ jnp.moveaxis(jnp.array(slope), (0, 1), (2, 3)) @ covariance
    )
    return (total + total.conj().mT) / 2


def _sites(factor: Matrices) -> dict[str, Array]:
    below = factor[..., *np.tril_indices(factor.shape[-1], -1)]
    return {
        "spatial_diagonal": jnp.diagonal(factor, axis1=-2, axis2=-1).real ** 2,
        "spatial_lower": jnp.stack([below.real, below.imag], axis=-1),
    }
