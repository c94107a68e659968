"""The Kalman log-likelihood with a hand-written gradient, read off the backward pass."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from . import kalman, parallel_scan
from .kalman import System, Visit


class _BlockGradient(NamedTuple):
    samples: Float[Array, "block"]
    noise_variance: Float[Array, "block"]
    amplitude: Float[Array, "bands block"] | None
    quadrature: Float[Array, "bands block"] | None
    # The first row is to be multiplied by the time at which the block starts, and added to the second.
    omega: Float[Array, "2 bands"]
    log_psi: Float[Array, "2 bands"]
    variance: Float[Array, "bands"]


@partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def log_likelihood(
    system: System, samples: Float[Array, "time"], block: int, parallel: bool
) -> Float[Array, ""]:
    """`kalman.log_likelihood`, differentiable in bounded memory, forwards and in reverse."""
    if parallel:
        return parallel_scan.sweep(system, samples, lambda _: None, block)[0]
    return kalman.log_likelihood(system, samples, block)


@log_likelihood.defjvp
def _directional_derivative(
    block: int, parallel: bool, primals: tuple[System, Array], tangents: tuple[System, Array]
) -> tuple[Array, Array]:
    (system, samples), (change, sample_change) = primals, tangents
    sweep = parallel_scan.sweep if parallel else kalman.sweep
    value, blocks = sweep(system, samples, _block_gradient, block)
    length = len(samples)
    starts = block * jnp.arange(len(blocks.omega), dtype=samples.dtype)
    psi = jnp.maximum(system.psi, kalman.psi_floor(block, samples.dtype))
    d_omega, d_log_psi = (starts @ one[:, 0] + one[:, 1].sum(0) for one in (blocks.omega, blocks.log_psi))
    pairs: list[tuple[Array, Any]] = [
        (d_omega, change.omega),
        (d_log_psi / psi, change.psi),
        (blocks.variance.sum(0), change.variance),
        (blocks.noise_variance.reshape(-1)[:length], change.noise_variance),
        (blocks.samples.reshape(-1)[:length], sample_change),
    ]
    for gradient, part in ((blocks.amplitude, jnp.real), (blocks.quadrature, jnp.imag)):
        if gradient is not None and change.amplitude is not None:
            pairs.append((gradient.swapaxes(0, 1).reshape(len(psi), -1)[:, :length], part(change.amplitude)))
    return value, jnp.stack([jnp.sum(gradient * tangent) for gradient, tangent in pairs]).sum()


def _block_gradient(visit: Visit) -> _BlockGradient:
    """Pull ∂ℓ/∂Σ = (ααᵀ − Σ⁻¹)/2 back through one block of `kalman._condition`."""
    tables, block, (mean, explained, phase), weights, cross, (score, _), alpha, precision, coupling = visit
    size, observation = len(alpha), weights * tables.decay

    d_covariance = jnp.outer(alpha, alpha) - precision
    d_noise = 0.5 * jnp.diag(d_covariance)
    d_lower = jnp.tril(d_covariance, -1) + jnp.diag(d_noise)
    d_cross = kalman.transposed(d_lower) @ observation + (jnp.outer(alpha, score) + coupling) * tables.step
    d_observation = d_lower @ cross + jnp.outer(alpha, mean) - d_cross @ explained

    through_decay, through_growth = d_observation * tables.decay, d_cross * tables.growth
    d_weights = through_decay + through_growth * tables.variance

    def moments(array: Float[Array, "block state"]) -> Float[Array, "2 bands"]:
        """Its sum over the block, and its sum weighted by the time within the block."""
        return kalman.by_band(np.vander(np.arange(size, dtype=alpha.dtype), 2, True).T @ array).sum(1)

    def along(waves: Float[Array, "block state"]) -> Float[Array, "bands block"]:
        parts = kalman.by_band(d_weights * waves)
        return (parts[:, 0] + parts[:, 1]).T * block.mask

    waves = kalman.carriers(tables, phase)
    return _BlockGradient(
        samples=-alpha,
        noise_variance=d_noise * block.mask,
        amplitude=None if block.amplitude is None else along(waves),
        quadrature=None if block.quadrature is None else along(kalman.quarter_turn(waves)),
        omega=moments(d_weights * kalman.quarter_turn(weights)),
        log_psi=moments((through_decay - through_growth * tables.variance) * weights),
        variance=moments(through_growth * weights)[0],
    )
