"""The Kalman filter for a sum of modulated AR(1) sub-bands, run in blocks, and its backward pass.

The state is the paper's demodulated coefficient (eq. 20), x = [Re s; Im s], so the transition is a
diagonal decay and the carriers sit in the observation matrix. A block of samples is conditioned on
at once, which turns the work into a few small matrix products.

For a block of B samples, the state given the past is N(m, diag(v) − S). With the weights w of sample j, its noise
R, and f = ψ^B, the forward pass is

    H[j] = w[j] ψ^j,    E[j] = w[j] v ψ^−j − H[j] S,    K = L Lᵀ has the lower triangle of H Eᵀ + R
    e = L⁻¹ (y − H m),    W = L⁻¹ E f,    m ← f m + Wᵀ e,    S ← f S f + Wᵀ W

The backward pass carries the gradient r and the curvature N of the log density of all later samples. With G = K⁻¹ E
f,

    α = L⁻ᵀ e − G r,    Q = K⁻¹ + G N Gᵀ
    r ← f r + Hᵀ α,    N ← f N f + Hᵀ Q H − Hᵀ G N f − (Hᵀ G N f)ᵀ

If Σ is the covariance of the whole recording, α is the block's part of Σ⁻¹ y, and Q its part of Σ⁻¹. K is a
difference of terms as large as the signal's variance, so a digit is lost for every 10 dB by which the signal is
predictable.
"""

from collections.abc import Callable
from math import ceil, log
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float, Inexact, Int

BLOCK = 32
# The backward pass needs the filter's state at every block. Past KEEP_BYTES only one state a segment
# is kept, and each segment is filtered again when the backward pass reaches it. That takes a quarter
# more time, which is least if a segment fits in the processor's cache.
KEEP_BYTES = 128 * 2**20
SEGMENT_BYTES = 2 * 2**20


class System(NamedTuple):
    """The arrays that define a sum of sub-bands in noise; `SubbandSum` says what they mean."""

    omega: Float[Array, "bands"]
    psi: Float[Array, "bands"]
    variance: Float[Array, "bands"]
    noise_variance: Float[Array, "time"]
    amplitude: Inexact[Array, "bands time"] | None
    mask: Bool[Array, "time"]


class Block(NamedTuple):
    """The data of one block. Missing samples are zero."""

    start: Int[Array, ""]  # the time of its first sample
    samples: Float[Array, "block"]
    noise_variance: Float[Array, "block"]
    amplitude: Float[Array, "block bands"] | None
    quadrature: Float[Array, "block bands"] | None  # the imaginary part of a complex amplitude
    mask: Bool[Array, "block"]


class Tables(NamedTuple):
    """What all blocks share. Row j belongs to sample j of a block of B samples."""

    cos: Float[Array, "block+1 bands"]  # cos ωj
    sin: Float[Array, "block+1 bands"]
    decay: Float[Array, "block state"]  # ψ^j
    growth: Float[Array, "block state"]  # ψ^−j
    step: Float[Array, "state"]  # ψ^B
    variance: Float[Array, "state"]


class Prediction(NamedTuple):
    """The state at a block's first sample given all earlier ones: N(mean, diag(v) − explained)."""

    mean: Float[Array, "state"]
    explained: Float[Array, "state state"]
    phase: Float[Array, "2 bands"]  # cosine and sine of the carriers' phases


class Update(NamedTuple):
    """What the filter learns from a block, whose covariance given the past is L Lᵀ."""

    cross: Float[Array, "block state"]  # times ψ^B, the block's covariance with the next state
    whitener: Float[Array, "block block"]  # L⁻¹
    innovation: Float[Array, "block"]  # whitened


class Future(NamedTuple):
    """Gradient and negative Hessian, in the predicted mean, of the log density of what follows."""

    score: Float[Array, "state"]
    information: Float[Array, "state state"]


class Visit(NamedTuple):
    """All that is known at one block once both passes have reached it. Σ is the covariance of y."""

    tables: Tables
    block: Block
    prediction: Prediction
    weights: Float[Array, "block state"]  # of each sample on the state at its own time
    cross: Float[Array, "block state"]
    future: Future  # of the samples after this block
    alpha: Float[Array, "block"]  # this block's part of Σ⁻¹ y
    precision: Float[Array, "block block"]  # this block's part of Σ⁻¹
    coupling: Float[Array, "block state"]  # Kalman gain times the future's information


def psi_floor(block: int, dtype: Any) -> float:
    """The least ψ for which ψ^−block leaves room below overflow."""
    return float(jnp.finfo(dtype).max) ** (-0.85 / block)


def transposed(matrix: Float[Array, "rows columns"]) -> Float[Array, "columns rows"]:
    """For the left side of a product. XLA would fold a plain transpose into a kernel that is a third as fast."""
    return lax.optimization_barrier(matrix.T)


def carriers(tables: Tables, phase: Float[Array, "2 bands"]) -> Float[Array, "block state"]:
    """[cos ωt, −sin ωt] over a block that starts at the given phase."""
    cos, sin = tables.cos[:-1], tables.sin[:-1]
    return jnp.concatenate([cos * phase[0] - sin * phase[1], -sin * phase[0] - cos * phase[1]], axis=1)


def by_band(array: Float[Array, "rows state"]) -> Float[Array, "rows 2 bands"]:
    """The real and the imaginary parts along an axis of their own."""
    return array.reshape(len(array), 2, -1)


def quarter_turn(weights: Float[Array, "block state"]) -> Float[Array, "block state"]:
    """The weights of carriers a quarter of a cycle ahead, which is also their derivative in phase."""
    return (by_band(weights)[:, ::-1] * jnp.array([[1], [-1]], weights.dtype)).reshape(weights.shape)


def loadings(tables: Tables, block: Block, phase: Float[Array, "2 bands"]) -> Float[Array, "block state"]:
    """Each sample's weights on the state at its own time: zero where the sample is missing."""
    waves = carriers(tables, phase)
    weights = waves if block.amplitude is None else waves * jnp.tile(block.amplitude, 2)
    if block.quadrature is not None:
        weights = weights + quarter_turn(waves) * jnp.tile(block.quadrature, 2)
    return jnp.where(block.mask[:, None], weights, 0.0)


def log_likelihood(system: System, samples: Float[Array, "time"], block: int = BLOCK) -> Float[Array, ""]:
    """The log density of the observed samples, by the forward pass alone."""
    tables = _tables(system, block)
    read = _reader(system, samples, block)
    return _filter(tables, read, _stationary(tables), jnp.arange(ceil(len(samples) / block)))[1]


def stored_bytes(system: System, block: int) -> int:
    """If the filter's state is kept at every block."""
    size = 2 * len(system.psi)
    return ceil(len(system.mask) / block) * (size**2 + size * block + block**2) * system.psi.dtype.itemsize


def sweep(
    system: System, samples: Float[Array, "time"], visit: Callable[[Visit], Any], block: int = BLOCK
) -> tuple[Float[Array, ""], Any]:
    """Filter forwards, pass backwards, and call `visit` at every block.

    Returns the log-likelihood and the results of `visit` stacked over blocks, which may run past
    the last sample. The gradient, the smoother and the held-out densities are all such visits.
    """
    tables = _tables(system, block)
    count, stored = ceil(len(samples) / block), stored_bytes(system, block)
    segments = 1 if stored <= KEEP_BYTES else ceil(min(stored / SEGMENT_BYTES, count / 16))
    blocks = jnp.arange(segments * ceil(count / segments)).reshape(segments, -1)
    read = _reader(system, samples, block)

    def checkpoint(start: Prediction, segment: Int[Array, "blocks"]) -> tuple[Prediction, Prediction]:
        return _filter(tables, read, start, segment)[0], start

    def forward(prediction: Prediction, index: Int[Array, ""]) -> tuple[Prediction, Any]:
        following, update, term = _condition(tables, prediction, read(index))
        return following, (prediction, update, term)

    def backward(future: Future, stored: tuple[Int[Array, ""], Prediction, Update]) -> tuple[Future, Any]:
        earlier, here = _look_back(tables, future, read(stored[0]), *stored[1:])
        return earlier, visit(here)

    def both_ways(future: Future, inputs: tuple[Prediction, Int[Array, "blocks"]]) -> tuple[Future, Any]:
        start, segment = inputs
        _, (predictions, updates, terms) = lax.scan(forward, start, segment)
        earlier, results = lax.scan(backward, future, (segment, predictions, updates), reverse=True)
        return earlier, (terms.sum(), results)

    prior = _stationary(tables)
    if segments == 1:
        starts = jax.tree.map(lambda leaf: leaf[None], prior)
    else:
        _, starts = lax.scan(checkpoint, prior, blocks)
    nothing = Future(jnp.zeros_like(prior.mean), jnp.zeros_like(prior.explained))
    _, (terms, results) = lax.scan(both_ways, nothing, (starts, blocks), reverse=True)
    return terms.sum(), jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), results)


def _tables(system: System, block: int) -> Tables:
    dtype = system.psi.dtype
    lag = jnp.arange(block + 1, dtype=dtype)[:, None]
    log_psi = jnp.tile(jnp.log(jnp.maximum(system.psi, psi_floor(block, dtype))), 2)
    return Tables(
        cos=jnp.cos(lag * system.omega),
        sin=jnp.sin(lag * system.omega),
        decay=jnp.exp(lag[:-1] * log_psi),
        growth=jnp.exp(-lag[:-1] * log_psi),
        step=jnp.exp(block * log_psi),
        variance=jnp.tile(system.variance, 2),
    )


def _reader(system: System, samples: Float[Array, "time"], size: int) -> Callable[[Int[Array, ""]], Block]:
    """Blocks are read in place, since a copy of the amplitudes costs a sixth of the filter."""
    whole = len(samples) // size
    arrays = jnp.where(system.mask, samples, 0.0), system.noise_variance, system.amplitude, system.mask
    ends = jax.tree.map(lambda one: _widened(one[..., whole * size :], size).T, arrays)

    def block(index: Int[Array, ""]) -> Block:
        def inner(array: Array) -> Array:
            return lax.dynamic_slice_in_dim(array, index * size, size, -1).T

        # A branch also makes XLA read each amplitude once, where it would do so for each of its uses.
        found = lax.cond(index < whole, lambda: jax.tree.map(inner, arrays), lambda: ends) if whole else ends
        values, noise, gains, mask = found
        mask &= index <= whole
        quadrature = gains.imag if jnp.iscomplexobj(gains) else None
        amplitude = None if gains is None else gains.real
        return Block(index * size, values * mask, noise, amplitude, quadrature, mask)

    return block


def _widened(array: Array, size: int) -> Array:
    return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, size - array.shape[-1])])


def _stationary(tables: Tables) -> Prediction:
    size = len(tables.step)
    phase = jnp.stack([tables.cos[0], tables.sin[0]])
    return Prediction(jnp.zeros_like(tables.step), jnp.zeros((size, size), tables.step.dtype), phase)


def _filter(
    tables: Tables, read: Callable[[Array], Block], start: Prediction, blocks: Int[Array, "blocks"]
) -> tuple[Prediction, Float[Array, ""]]:
    def step(prediction: Prediction, index: Int[Array, ""]) -> tuple[Prediction, Array]:
        following, _, term = _condition(tables, prediction, read(index))
        return following, term

    end, terms = lax.scan(step, start, blocks)
    return end, terms.sum()


def _condition(
    tables: Tables, prediction: Prediction, block: Block
) -> tuple[Prediction, Update, Float[Array, ""]]:
    """One block of the filter: the next prediction, the update and the block's log density."""
    mean, explained, phase = prediction
    weights = loadings(tables, block, phase)
    observation = weights * tables.decay
    cross = weights * tables.growth * tables.variance - observation @ explained
    # A missing sample becomes an independent N(0, 1) observed at 0, which masks it exactly.
    noise = jnp.where(block.mask, block.noise_variance, 1.0)
    # Only the lower triangle of this product is the covariance, and Cholesky reads no more.
    factor = lax.linalg.cholesky(observation @ cross.T + jnp.diag(noise), symmetrize_input=False)
    whitener = _inverse(factor)
    innovation = whitener @ (block.samples - observation @ mean)
    gain = (whitener @ cross) * tables.step
    term = -jnp.sum(0.5 * innovation**2 + jnp.log(jnp.diag(factor)) + 0.5 * log(2 * jnp.pi) * block.mask)
    cos, sin = tables.cos[-1], tables.sin[-1]
    following = Prediction(
        mean=tables.step * mean + innovation @ gain,
        explained=tables.step[:, None] * explained * tables.step + transposed(gain) @ gain,
        phase=jnp.stack([cos * phase[0] - sin * phase[1], sin * phase[0] + cos * phase[1]]),
    )
    return following, Update(cross, whitener, innovation), term


def _inverse(factor: Float[Array, "block block"]) -> Float[Array, "block block"]:
    """Of a lower triangular matrix, whose last column needs no solving.

    From 32 by 32 up, OpenBLAS shares a solve between threads, which then spin on the cores that XLA needs.
    """
    identity = jnp.eye(len(factor), dtype=factor.dtype)
    columns = solve_triangular(factor, identity[:, :-1], lower=True)
    return jnp.concatenate([columns, identity[:, -1:] / factor[-1, -1]], axis=1)


def _look_back(
    tables: Tables, future: Future, block: Block, prediction: Prediction, update: Update
) -> tuple[Future, Visit]:
    """One block of the backward pass, which inverts nothing."""
    weights = loadings(tables, block, prediction.phase)  # sooner than reading a stored copy
    observation, upper = weights * tables.decay, transposed(update.whitener)
    inverse = upper @ update.whitener
    gain = (inverse @ update.cross) * tables.step
    alpha = upper @ update.innovation - gain @ future.score
    coupling = gain @ future.information
    precision = inverse + coupling @ gain.T
    half = transposed(observation) @ (0.5 * precision @ observation - coupling * tables.step)
    earlier = Future(
        score=tables.step * future.score + alpha @ observation,
        information=tables.step[:, None] * future.information * tables.step + half + half.T,
    )
    return earlier, Visit(
        tables, block, prediction, weights, update.cross, future, alpha, precision, coupling
    )
