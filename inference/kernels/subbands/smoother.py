"""The Kalman smoother for `SubbandSum`: the clean signal, its sub-bands, draws and held-out densities.

Each function takes samples with the offset removed. Any quantity u of one block has the posterior

    mean = E[u | past] + c · [α; score]        covariance = Cov[u | past] − c M cᵀ

where c is u's covariance with the block's samples and the next state, and M is `_joint_precision`.
"""

from functools import partial
from math import gcd, log, pi
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Complex, Float

from ....models import SubbandSum
from ....models.distributions.subbands import kalman
from ....models.distributions.subbands.kalman import System, Visit

# Of the noise's variance. A posterior variance below this would lose too many digits as a difference from it.
_LEAST_SHARE = 1e-5


class Smoothed(NamedTuple):
    """The clean signal given all observed samples, and each noisy sample given all the others."""

    mean: Float[Array, "time"]
    variance: Float[Array, "time"]
    loo_mean: Float[Array, "time"]
    loo_variance: Float[Array, "time"]


class BandMoments(NamedTuple):
    """The complex Gaussian posterior of each modulated sub-band a·z."""

    mean: Complex[Array, "bands frames"]
    variance: Float[Array, "bands frames"]  # E|z − mean|²
    pseudo_variance: Complex[Array, "bands frames"]  # E(z − mean)²


@jax.jit
def smooth(model: SubbandSum, samples: Float[Array, "time"]) -> Smoothed:
    blocks = kalman.sweep(model.system, samples, _signal)[1]
    return jax.tree.map(lambda leaf: leaf.reshape(-1)[: len(samples)], blocks)


@jax.jit
def draw(model: SubbandSum, samples: Float[Array, "time"], key: Array) -> Float[Array, "time"]:
    """A draw of the clean signal: a prior draw, moved by the smoothing of what it gets wrong."""
    signal, noisy = model.draw_parts(key)
    return signal + kalman.sweep(model.system, samples - noisy, _signal_mean)[1].reshape(-1)[: len(samples)]


@jax.jit
def loo_log_density(system: System, samples: Float[Array, "time"]) -> Float[Array, "time"]:
    """log p(y[t] | all other observed samples), and zero where y[t] is missing."""

    def density(visit: Visit) -> Array:
        precision = jnp.diag(visit.precision)
        return 0.5 * (jnp.log(precision / (2 * pi)) - visit.alpha**2 / precision) * visit.block.mask

    return kalman.sweep(system, samples, density)[1].reshape(-1)[: len(samples)]


@partial(jax.jit, static_argnums=2)
def block_log_density(system: System, samples: Float[Array, "time"], block: int) -> Float[Array, "blocks"]:
    """The joint log density of each whole block of `block` samples, given all other observed samples."""

    def density(visit: Visit) -> Array:
        factor = jnp.linalg.cholesky(visit.precision)
        error = solve_triangular(factor, visit.alpha, lower=True)
        return jnp.sum(jnp.log(jnp.diag(factor)) - 0.5 * error**2 - 0.5 * log(2 * pi) * visit.block.mask)

    return kalman.sweep(system, samples, density, block)[1][: len(samples) // block]


@partial(jax.jit, static_argnums=2)
def subbands(model: SubbandSum, samples: Float[Array, "time"], hop: int) -> BandMoments:
    """The sub-bands at every `hop`-th sample."""
    stride = gcd(hop, kalman.BLOCK)

    def wanted(visit: Visit) -> BandMoments:
        """A long hop passes over most blocks."""
        moments = partial(_bands, visit, stride, len(model.omega))
        if hop <= kalman.BLOCK:
            return moments()
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(moments))
        return lax.cond(-visit.block.start % hop < kalman.BLOCK, moments, lambda: blank)

    blocks = kalman.sweep(model.system, samples, wanted)[1]
    frames = -(-len(samples) // hop)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, leaf.shape[-1])[:: hop // stride][:frames].T, blocks)


def _joint_precision(visit: Visit) -> Float[Array, "block+state block+state"]:
    return jnp.block([[visit.precision, -visit.coupling], [-visit.coupling.T, visit.future.information]])


def _signal(visit: Visit) -> Smoothed:
    """Where a sample is observed, the signal is that sample less its noise, whose posterior costs nothing more."""
    block, precision = visit.block, jnp.diag(visit.precision)
    noise, share = block.noise_variance, 1 - block.noise_variance * precision
    direct = block.mask & (share > _LEAST_SHARE)
    found = block.samples - noise * visit.alpha, noise * share
    mean, variance = lax.cond(
        direct.all(), lambda: found, lambda: jax.tree.map(partial(jnp.where, direct), found, _by_state(visit))
    )
    return Smoothed(
        mean=mean,
        variance=variance,
        loo_mean=jnp.where(block.mask, block.samples - visit.alpha / precision, mean),
        loo_variance=jnp.where(block.mask, 1 / precision, variance + noise),
    )


def _signal_mean(visit: Visit) -> Float[Array, "block"]:
    """It needs none of the backward pass's matrices, so the compiler leaves them out."""
    block = visit.block
    mean = block.samples - block.noise_variance * visit.alpha
    return lax.cond(block.mask.all(), lambda: mean, lambda: jnp.where(block.mask, mean, _by_state(visit)[0]))


def _by_state(visit: Visit) -> tuple[Float[Array, "block"], Float[Array, "block"]]:
    """The signal's mean and variance, at missing samples too."""
    tables, block, prediction = visit.tables, visit.block, visit.prediction
    weights = kalman.loadings(tables, block._replace(mask=jnp.ones_like(block.mask)), prediction.phase)
    observation = weights * tables.decay
    cross = weights * tables.growth * tables.variance - observation @ prediction.explained
    lower = observation @ cross.T
    prior = jnp.tril(lower) + jnp.tril(lower, -1).T
    covariance = jnp.concatenate([prior * block.mask, cross * tables.step], axis=1)
    mean = observation @ prediction.mean + covariance @ jnp.concatenate([visit.alpha, visit.future.score])
    variance = jnp.diag(prior) - jnp.sum((covariance @ _joint_precision(visit)) * covariance, axis=1)
    return mean, jnp.maximum(variance, 0.0)


def _bands(visit: Visit, stride: int, count: int) -> BandMoments:
    """Shaped (frames, bands). The state is smoothed first, then put back on its carrier."""
    tables, block, (mean, explained, phase) = visit.tables, visit.block, visit.prediction
    size, terms = len(block.samples), phase.shape[1]
    at, weights = jnp.arange(0, size, stride), visit.weights
    # Adds up the terms of each band, giving the real parts and then the imaginary ones.
    gather = jnp.kron(jnp.eye(2), jnp.tile(jnp.eye(count), terms // count))
    decayed = gather * tables.decay[at, None]

    own_past = tables.decay[jnp.abs(at[:, None] - jnp.arange(size))] * weights * tables.variance
    own_future = gather * (tables.growth[at] * tables.step * tables.variance)[:, None]
    known = decayed @ explained
    covariance = jnp.concatenate(
        [
            gather @ own_past.swapaxes(1, 2) - known @ (weights * tables.decay).T,
            own_future - known * tables.step,
        ],
        axis=2,
    )
    state = decayed @ mean + covariance @ jnp.concatenate([visit.alpha, visit.future.score])
    # The posterior covariance is the stationary one minus left @ rightᵀ.
    left = jnp.concatenate([known, covariance @ _joint_precision(visit)], axis=2)
    right = jnp.concatenate([decayed, covariance], axis=2)
    own = gather @ tables.variance - jnp.sum(left * right, axis=2)
    mixed = -jnp.sum(left[:, :count] * right[:, count:], axis=2)

    carriers = kalman.carriers(tables, phase)[at]
    carrier = lax.complex(carriers[:, :terms], -carriers[:, terms:])
    if block.amplitude is not None:
        carrier *= block.amplitude[at] + (0 if block.quadrature is None else 1j * block.quadrature[at])
    carrier = carrier[:, :count]
    return BandMoments(
        mean=carrier * lax.complex(state[:, :count], state[:, count:]),
        variance=jnp.abs(carrier) ** 2 * (own[:, :count] + own[:, count:]),
        pseudo_variance=carrier**2 * lax.complex(own[:, :count] - own[:, count:], 2 * mixed),
    )
