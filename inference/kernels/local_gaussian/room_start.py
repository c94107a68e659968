"""A start for full-rank covariances: find each source's delay or level, then cluster the bins by direction."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import Array, lax
from jaxtyping import Complex, Float
from scipy.ndimage import gaussian_filter1d

from ....models.distributions import hermitian
from ....models.parts.rooms import PLACES, SOUND_SPEED
from .pan_start import check_diverse, peaks

Spectra = Complex[np.ndarray, "channels frequency frames"]
Frequencies = Float[np.ndarray, "frequency"]
Covariances = Complex[np.ndarray, "sources frequency channels channels"]

_LONGEST_DELAY, _DELAY_STEP = 6e-3, 1e-5  # seconds; microphones up to two metres apart
_HIGHEST_HZ = 8000.0
_BANDS, _ROUNDS = (4, 8, 16), 12
_ANCHOR = 0.3  # bins' worth of the first guess in every covariance


def find_covariances(mixture: Spectra, frequencies: Frequencies, count: int) -> Covariances:
    """With a trace of one, from the first channel's side to the second's.

    A source that is loud in one bin tends to be loud in the rest of that band. Wide bands keep all frequencies in
    step, and narrower ones then let a hiss above belong to another source than a vowel below.
    """
    check_diverse(mixture, count)
    mixture = mixture.astype(np.complex64)
    pair = mixture[np.sort(np.argsort(np.sum(abs(mixture) ** 2, axis=(1, 2)))[-2:])]
    turns = 2 * np.pi * np.outer(find_delays(pair, frequencies, count), frequencies).astype(np.float32)
    level = np.arctan2(abs(pair[1]), abs(pair[0]))
    histogram, edges = np.histogram(level, 90, (0, np.pi / 2), weights=np.linalg.norm(pair, axis=0))
    angles = edges[peaks(np.sqrt(gaussian_filter1d(histogram, 1)), count)].astype(np.float32)
    guesses = [
        5 * np.cos(np.angle(pair[0] * pair[1].conj()) - turns[..., None]),
        -30 * (level - angles[:, None, None]) ** 2,
    ]
    cluster = partial(_cluster, mixture)
    tries = [cluster(jax.nn.softmax(guess, axis=0), _bands(frequencies, _BANDS[0])) for guess in guesses]
    shares, covariances, _ = max(tries, key=lambda one: float(one[2]))
    for bands in _BANDS[1:]:
        shares, covariances, _ = cluster(shares, _bands(frequencies, bands))
    found = np.asarray(covariances, complex)
    places = find_places(found, frequencies)
    return found[np.argsort(places["level"][:, 0] / 50 - places["delay"][:, 0])]


def find_delays(
    pair: Complex[np.ndarray, "2 frequency frames"], frequencies: Frequencies, count: int
) -> Float[np.ndarray, "count"]:
    """The delays in seconds that best share out the frames, if each frame goes with the one that suits it most.

    Peaks of a sum over frames would merge for close microphones, and echoes of a loud source would hide a quiet one.
    """
    power, phase = np.sum(abs(pair) ** 2, axis=0) + 1e-30, _unit(pair[0] * pair[1].conj())
    rising = power / (power + np.roll(power, 1, axis=1))  # an onset comes before its echoes
    weight = rising * power / (power + np.median(power, axis=1, keepdims=True))
    weight *= np.minimum(frequencies / 1500, 1)[:, None]
    # Multiples of the phase sharpen each bin's vote.
    votes = sum(0.7**k * _agreement(weight * phase**k, frequencies, k) for k in (1, 2, 3))
    votes = np.maximum(votes / (np.linalg.norm(weight, axis=0) + 1e-20), 0) ** 2
    chosen: list[int] = []
    for turn in range(3 * count):  # one at a time, and then each again, twice
        others = chosen[1:] if turn >= count else chosen
        totals = np.maximum(votes, votes[others].max(axis=0, initial=0)).sum(axis=1)
        totals[others] = -1
        chosen = [*others, int(totals.argmax())]
    return np.sort(_delays()[chosen])


def find_places(covariances: Covariances, frequencies: Frequencies) -> dict[str, np.ndarray]:
    """The sites of `rooms.PLACES`, roughly."""
    power = np.einsum("jfii->fji", covariances).real
    coherence = covariances[..., 0, 1:].swapaxes(0, 1) / np.sqrt(power[..., :1] * power[..., 1:])
    delay = _delays()[_agreement(coherence, frequencies).argmax(axis=0)]
    return {
        "delay": 1000 * delay,
        "level": 10
        * np.log10(np.median((power[..., 1:] / power[..., :1])[frequencies <= _HIGHEST_HZ], axis=0)),
        "diffuse": np.full(len(delay), PLACES["diffuse"][0]),
        "log_spacing": np.full(len(delay), np.log(0.01 + SOUND_SPEED * abs(delay).max())),
    }


def _delays() -> Float[np.ndarray, "delays"]:
    most = round(_LONGEST_DELAY / _DELAY_STEP)
    return _DELAY_STEP * np.arange(-most, most + 1)


def _agreement(
    cross: Complex[np.ndarray, "frequency *each"], frequencies: Frequencies, multiple: int = 1
) -> Float[np.ndarray, "delays *each"]:
    """The cross-correlation at this multiple of each of `_delays`."""
    size = scipy.fft.next_fast_len(round(2 / (_DELAY_STEP * frequencies[1])), real=True)
    lags = np.round(-multiple * _delays() * frequencies[1] * size).astype(int) % size
    return np.moveaxis(
        scipy.fft.irfft(np.moveaxis(cross[frequencies <= _HIGHEST_HZ], 0, -1), size)[..., lags], -1, 0
    )


def _unit(values: Complex[np.ndarray, "*shape"]) -> Complex[np.ndarray, "*shape"]:
    return values / (abs(values) + 1e-30)


def _bands(frequencies: Frequencies, count: int) -> Float[np.ndarray, "frequency bands"]:
    """Triangles on the mel scale, padded with empty ones so that one compiled function takes any count."""
    place = np.minimum(np.log1p(frequencies / 700) / np.log1p(_HIGHEST_HZ / 700), 1) * (count - 1)
    return np.maximum(1 - abs(place[:, None] - np.arange(max(_BANDS))), 0).astype(np.float32)


@jax.jit
def _cluster(
    mixture: Complex[Array, "channels frequency frames"],
    shares: Float[Array, "sources frequency frames"],
    bands: Float[Array, "frequency bands"],
) -> tuple[Array, Complex[Array, "sources frequency channels channels"], Float[Array, ""]]:
    """EM for a mixture of angular Gaussians, with weights for each band and frame: shares, covariances and fit."""
    size, power = len(mixture), jnp.sum(abs(mixture) ** 2, axis=0) + 1e-30
    heard = power / (power + 1e-4 * power.mean(axis=1, keepdims=True) + 1e-20)
    outer = hermitian.build(size, lambda i, k: mixture[i] * mixture[k].conj() / power)

    def scatter(weights: Array, anchor: hermitian.Matrix | None = None) -> hermitian.Matrix:
        def entry(i: int, k: int) -> Array:
            total = jnp.sum(weights * outer[i][k], axis=2, keepdims=True)
            return total + (1e-9 * (i == k) if anchor is None else _ANCHOR * anchor[i][k])

        sums = hermitian.build(size, entry)
        trace = sum(sums[i][i] for i in range(size))
        return hermitian.build(size, lambda i, k: sums[i][k] / trace + 1e-5 * (i == k))

    first = scatter(heard * shares)

    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        counts, distance = heard * state[0], state[1]
        covariance = scatter(counts / distance, first)
        precision, log_determinant = hermitian.inverse(covariance)
        distance = jnp.maximum(hermitian.trace_product(precision, outer), 1)  # as it is, but for silence
        weights = bands @ (bands.T @ counts)
        weights = weights / (weights.sum(axis=0) + 1e-20) + 1e-3
        joint = weights * (jnp.exp(-log_determinant / size) / distance) ** size
        total = joint.sum(axis=0)
        return (joint / total, distance), (
            hermitian.stacked(covariance)[:, :, 0],
            jnp.sum(heard * jnp.log(total)),
        )

    (shares, _), (covariances, fits) = lax.scan(step, (shares, jnp.ones_like(shares)), length=_ROUNDS)
    return shares, covariances[-1], fits[-1]
