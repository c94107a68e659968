"""Clustering the bins of a mixture by direction, as if each held one source: a mixture of angular Gaussians."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex, Float
from scipy.ndimage import uniform_filter
from scipy.special import softmax

from ....models.distributions import hermitian

Spectra = Complex[np.ndarray, "channels frequency frames"]
Frequencies = Float[np.ndarray, "frequency"]
Seen = Bool[np.ndarray, "frequency frames"]

HIGHEST_HZ = 8000.0
_BANDS, _ROUNDS = (4, 8, 16), 12
_ANCHOR = 2.0  # bins' worth of the first guess in every covariance
_NOWHERE = 0.1  # the first share of sound that comes from all round
_HEAD_START = 0.08
"""Of the first guess, in nats a bin. Held notes fit about as well if bands swap their sources."""


class Clusters(NamedTuple):
    """`density` is the logarithm of that of each bin's direction, over a uniform one.

    What the shares leave of one belongs to noise from all round. `heard` falls from one to zero as a bin sinks
    into its frequency's steady floor, or lies 40 dB below its mean.
    """

    shares: Float[Array, "sources frequency frames"]
    covariances: Complex[Array, "sources frequency channels channels"]
    density: Float[Array, "frequency frames"]
    heard: Float[Array, "frequency frames"]


def cluster(
    mixture: Spectra,
    frequencies: Frequencies,
    guesses: list[Float[np.ndarray, "sources frequency frames"]],
    seen: Seen | None = None,
    pan: Float[np.ndarray, "sources"] | None = None,
) -> Clusters:
    """From the best of some guesses at the logarithms of the shares. With `pan`, each cluster keeps that direction.

    A source that is loud in one bin tends to be loud in the rest of that band. Wide bands keep all frequencies in
    step, and narrower ones then let a hiss above belong to another source than a vowel below.
    """
    counted = np.ones(mixture.shape[1:], bool) if seen is None else seen
    doubled = None if pan is None else np.exp(2j * np.radians(pan)).astype(np.complex64)[:, None, None]
    run = partial(_em, mixture.astype(np.complex64), _heard(mixture), counted, doubled)
    firsts = (np.float32(1 - _NOWHERE) * softmax(guess.astype(np.float32), axis=0) for guess in guesses)
    tries = [run(shares, _bands(frequencies, _BANDS[0])) for shares in firsts]
    weights = counted * np.asarray(tries[0].heard)
    scores = np.array([np.sum(weights * np.asarray(one.density)) for one in tries])
    scores[0] += _HEAD_START * weights.sum()
    found = tries[scores.argmax()]
    for count in _BANDS[1:]:
        found = run(found.shares, _bands(frequencies, count))
    return found


def _heard(mixture: Spectra) -> Float[np.ndarray, "frequency frames"]:
    power = np.sum(abs(mixture) ** 2, axis=0).astype(np.float32)
    typical = np.median(power, axis=0)
    floor = np.quantile(uniform_filter(power[:, typical >= 1e-9 * typical.max()], 3), 0.03, axis=1).clip(0)
    return power / (power + (floor + 1e-4 * power.mean(axis=1) + 1e-20)[:, None].astype(np.float32))


def _bands(frequencies: Frequencies, count: int) -> Float[np.ndarray, "frequency bands"]:
    """Triangles on the mel scale, padded with empty ones so that one compiled function takes any count."""
    place = np.minimum(np.log1p(frequencies / 700) / np.log1p(HIGHEST_HZ / 700), 1) * (count - 1)
    return np.maximum(1 - abs(place[:, None] - np.arange(max(_BANDS))), 0).astype(np.float32)


@jax.jit
def _em(
    mixture: Complex[Array, "channels frequency frames"],
    heard: Float[Array, "frequency frames"],
    seen: Bool[Array, "frequency frames"],
    doubled_pan: Complex[Array, "sources 1 1"] | None,
    shares: Float[Array, "sources frequency frames"],
    bands: Float[Array, "frequency bands"],
) -> Clusters:
    size, power = len(mixture), jnp.sum(abs(mixture) ** 2, axis=0) + 1e-30
    outer = hermitian.build(size, lambda i, k: mixture[i] * mixture[k].conj() / power)

    def scatter(weights: Array, anchor: hermitian.Matrix | None = None) -> hermitian.Matrix:
        def entry(i: int, k: int) -> Array:
            total = jnp.sum(weights * outer[i][k], axis=2, keepdims=True)
            return total + (1e-9 * (i == k) if anchor is None else _ANCHOR * anchor[i][k])

        sums = hermitian.build(size, entry)
        trace = sum(sums[i][i] for i in range(size))
        if doubled_pan is not None:  # keep only the spread round the source's own direction
            along = (
                ((sums[0][0] - sums[1][1] + 2j * sums[0][1].real) * doubled_pan.conj()).real * doubled_pan / 2
            )
            sums = [[trace / 2 + along.real, along.imag + 0j], [along.imag + 0j, trace / 2 - along.real]]
        return hermitian.build(size, lambda i, k: sums[i][k] / trace + 1e-5 * (i == k))

    first = scatter(seen * heard * shares)

    def step(state: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], Array]:
        counts, distance = seen * heard * state[0], state[1]
        covariance = scatter(counts / distance, first)
        precision, log_determinant = hermitian.inverse(covariance)
        distance = jnp.maximum(hermitian.trace_product(precision, outer), 1)  # as it is, but for silence
        rest = jnp.maximum(seen * heard - counts.sum(axis=0), 0)
        weights = bands @ (bands.T @ jnp.concatenate([counts, rest[None]]))
        weights = (weights / (weights.sum(axis=0) + 1e-20) + 1e-3) / (1 + 1e-3 * len(weights))
        joint = weights[:-1] * (jnp.exp(-log_determinant / size) / distance) ** size
        total = joint.sum(axis=0) + weights[-1]
        return (joint / total, distance, total), hermitian.stacked(covariance)[:, :, 0]

    (shares, _, total), covariances = lax.scan(step, (shares, jnp.ones_like(shares), power), length=_ROUNDS)
    return Clusters(shares, covariances[-1], jnp.log(total), heard)
