"""The Kalman log-likelihood with a hand-written gradient, read off the backward pass."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from . import kalman
from .kalman import System, Visit


class _BlockGradient(NamedTuple):
    samples: Float[Array, "block"]
    noise_variance: Float[Array, "block"]
    amplitude: Float[Array, "block bands"] | None
    quadrature: Float[Array, "block bands"] | None
    phase: Float[Array, "bands"]  # of the carriers at the block's first sample
    omega: Float[Array, "bands"]  # with that phase held fixed
    log_psi: Float[Array, "bands"]
    variance: Float[Array, "bands"]


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def log_likelihood(system: System, samples: Float[Array, "time"], block: int) -> Float[Array, ""]:
    """`kalman.log_likelihood`, differentiable in bounded memory, forwards and in reverse."""
    return kalman.log_likelihood(system, samples, block)


@log_likelihood.defjvp
def _directional_derivative(
    block: int, primals: tuple[System, Array], tangents: tuple[System, Array]
) -> tuple[Array, Array]:
    (system, samples), (change, sample_change) = primals, tangents
    value, blocks = kalman.sweep(system, samples, _block_gradient, block)
    length = len(samples)
    starts = block * jnp.arange(len(blocks.phase), dtype=samples.dtype)
    psi = jnp.maximum(system.psi, kalman.psi_floor(block, samples.dtype))
    pairs: list[tuple[Array, Any]] = [
        (blocks.omega.sum(0) + starts @ blocks.phase, change.omega),
        (blocks.log_psi.sum(0) / psi, change.psi),
        (blocks.variance.sum(0), change.variance),
        (blocks.noise_variance.reshape(-1)[:length], change.noise_variance),
        (blocks.samples.reshape(-1)[:length], sample_change),
    ]
    for gradient, part in ((blocks.amplitude, jnp.real), (blocks.quadrature, jnp.imag)):
        if gradient is not None and change.amplitude is not None:
            pairs.append((gradient.reshape(-1, len(psi))[:length].T, part(change.amplitude)))
    return value, jnp.stack([jnp.sum(gradient * tangent) for gradient, tangent in pairs]).sum()


def _block_gradient(visit: Visit) -> _BlockGradient:
    """Pull ∂ℓ/∂Σ = (ααᵀ − Σ⁻¹)/2 back through one block of `kalman._condition`."""
    tables, block, (mean, explained, phase), cross, (score, information), alpha, precision, coupling = visit
    size, bands = len(alpha), phase.shape[1]
    weights = kalman.loadings(tables, block, phase)
    observation = weights * tables.decay

    d_covariance = jnp.outer(alpha, alpha) - precision
    d_noise = 0.5 * jnp.diag(d_covariance)
    d_lower = jnp.tril(d_covariance, -1) + jnp.diag(d_noise)
    d_next_cross = jnp.outer(alpha, score) + coupling
    d_cross = d_lower.T @ observation + d_next_cross * tables.step
    d_observation = d_lower @ cross + jnp.outer(alpha, mean) - d_cross @ explained
    d_step = (
        score * mean
        + ((information - jnp.outer(score, score)) * explained) @ tables.step
        + jnp.sum(d_next_cross * cross, axis=0)
    )

    through_decay = d_observation * tables.decay
    through_growth = d_cross * tables.growth
    d_weights = through_decay + through_growth * tables.variance
    lag = jnp.arange(size, dtype=alpha.dtype)
    d_log_psi = lag @ ((through_decay - through_growth * tables.variance) * weights)
    d_phase = d_weights[:, :bands] * weights[:, bands:] - d_weights[:, bands:] * weights[:, :bands]

    def per_band(array: Array) -> Array:
        return array[..., :bands] + array[..., bands:]

    waves = kalman.carriers(tables, phase) * block.mask[:, None]
    return _BlockGradient(
        samples=-alpha,
        noise_variance=d_noise * block.mask,
        amplitude=None if block.amplitude is None else per_band(d_weights * waves),
        quadrature=None if block.quadrature is None else per_band(d_weights * kalman.quarter_turn(waves)),
        phase=d_phase.sum(0),
        omega=lag @ d_phase,
        log_psi=per_band(d_log_psi + size * d_step * tables.step),
        variance=per_band(jnp.sum(through_growth * weights, axis=0)),
    )
