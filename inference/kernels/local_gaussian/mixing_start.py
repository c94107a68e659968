"""Where the sources are, found from the bins that one of them has to itself."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax
from jaxtyping import Complex, Float, Int
from scipy.ndimage import gaussian_filter1d, uniform_filter

from ....audio import InputError
from ....models.distributions import hermitian
from ....models.features.mixing import PAN_RANGE

_LONGEST_DELAY = 0.003  # seconds: microphones a metre apart
_STRETCHES = 12


class Angles(NamedTuple):
    """In degrees, in rising order. `sd` is a jackknife over stretches of time.

    `misfit` is the share of power that no one angle explains, in the bins that suit the angles best.
    """

    pan: Float[np.ndarray, "sources"]
    sd: Float[np.ndarray, "sources"]
    misfit: float


def find_pan(mixture: Complex[np.ndarray, "2 frequency frames"], count: int) -> Angles:
    _check_diverse(mixture, count)
    left, right = mixture
    products = [
        abs(left) ** 2 + abs(right) ** 2,
        abs(left) ** 2 - abs(right) ** 2,
        2 * (left * right.conj()).real,
    ]
    power, *parts = (uniform_filter(part, (3, 3)) for part in products)
    # On this disc a lone source at angle θ lies at exp(2iθ), and bins that mix sources lie further in.
    points = (parts[0] + 1j * parts[1]) / (power + 1e-20)
    weight = np.sqrt(np.maximum(power, 0)) / (1e-3 + np.maximum(1 - abs(points), 0) / 2)
    histogram, edges = np.histogram(_angle(points), 720, PAN_RANGE, weights=weight)
    pan = edges[_peaks(np.sqrt(gaussian_filter1d(histogram, 4, mode="wrap")), count)] + 0.125

    chosen = np.nonzero(weight >= np.quantile(weight, 0.8))
    points, stretch = points[chosen], chosen[1] * _STRETCHES // power.shape[1]
    for softness in np.geomspace(3e-4, 1e-7, 10):
        error = np.maximum(1 - (points * np.exp(-2j * np.radians(pan))[:, None]).real, 0) / 2
        pulls = points * (error == error.min(axis=0)) * (error < 0.005) / (error + softness)
        pan = _angle(pulls.sum(axis=1) + 1e-9 * np.exp(2j * np.radians(pan)))
    without = np.array([pulls[:, stretch != one].sum(axis=1) for one in range(_STRETCHES)])
    turns = np.degrees(np.angle(without * np.exp(-2j * np.radians(pan)))) / 2
    sd = np.where(np.all(without != 0, axis=0), np.sqrt(_STRETCHES - 1) * turns.std(axis=0), 45.0)
    order = np.argsort(pan)
    return Angles(pan[order], sd[order], float(np.quantile(error.min(axis=0), 0.2)))


def find_covariances(
    mixture: Complex[np.ndarray, "channels frequency frames"],
    frequencies: Float[np.ndarray, "frequency"],
    count: int,
) -> Complex[Array, "sources frequency channels channels"]:
    """Cluster the bins by direction, once from delays and once from levels, and keep the better."""
    _check_diverse(mixture, count)
    pair = mixture[np.sort(np.argsort(np.sum(abs(mixture) ** 2, axis=(1, 2)))[-2:])]
    power, phase = np.sum(abs(pair) ** 2, axis=0), np.angle(pair[0] * pair[1].conj())
    weight = power**0.25 * ((frequencies > 100) & (frequencies < 5000))[:, None]
    grid = np.arange(-_LONGEST_DELAY, _LONGEST_DELAY, 2e-5)
    turns = 2 * np.pi * np.outer(grid, frequencies)
    # Each frame votes for the delay that its phases agree with best.
    agreement = (np.exp(-1j * turns) @ (weight * np.exp(1j * phase))).real
    votes = np.bincount(agreement.argmax(axis=0), np.maximum(agreement.max(axis=0), 0), len(grid))
    delays = _peaks(
        np.sqrt(gaussian_filter1d(votes + 0.02 * np.maximum(agreement.sum(axis=1), 0), 1.5)), count
    )
    level = np.arctan2(abs(pair[1]), abs(pair[0]))
    histogram, edges = np.histogram(level, 90, (0, np.pi / 2), weights=np.sqrt(power))
    angles = edges[_peaks(np.sqrt(gaussian_filter1d(histogram, 1)), count)]
    guesses = [3 * np.cos(phase - turns[delays, :, None]), -30 * (level - angles[:, None, None]) ** 2]
    found = [_cluster(mixture, jax.nn.softmax(guess, axis=0)) for guess in guesses]
    return max(found, key=lambda one: float(one[1]))[0]


@jax.jit
def _cluster(
    mixture: Complex[Array, "channels frequency frames"], shares: Float[Array, "sources frequency frames"]
) -> tuple[Complex[Array, "sources frequency channels channels"], Float[Array, ""]]:
    """EM for a mixture of angular Gaussians. Weights shared by each frame keep frequencies in step."""
    size, power = len(mixture), jnp.sum(abs(mixture) ** 2, axis=0)
    unit, heard = mixture / jnp.sqrt(power + 1e-30), power > 1e-6 * power.mean(axis=1, keepdims=True)
    outer = hermitian.build(size, lambda i, k: unit[i] * unit[k].conj())

    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        shares, distance = state
        weights = heard * shares / distance
        total = weights.sum(axis=2, keepdims=True) + 1e-9
        covariance = hermitian.build(
            size, lambda i, k: jnp.sum(weights * outer[i][k], axis=2, keepdims=True) / total + 1e-5 * (i == k)
        )
        precision, log_determinant = hermitian.inverse(covariance)
        distance = hermitian.trace_product(precision, outer) + 1e-9
        joint = (shares.mean(axis=1, keepdims=True) + 1e-3) * jnp.exp(-log_determinant) / distance**size
        fit = jnp.sum(heard * jnp.log(joint.sum(axis=0)))
        return (joint / joint.sum(axis=0), distance), (jnp.array(covariance)[..., 0], fit)

    covariances, fits = lax.scan(step, (shares, jnp.ones_like(shares)), length=20)[1]
    return jnp.moveaxis(covariances[-1], (0, 1), (2, 3)), fits[-1]


def _peaks(curve: Float[np.ndarray, "places"], count: int) -> Int[np.ndarray, "count"]:
    """The places of the most prominent peaks, in order. If there are too few, the emptiest places make up."""
    places, found = scipy.signal.find_peaks(np.pad(curve, 1), prominence=0)
    chosen = list(places[np.argsort(found["prominences"])[-count:]] - 1) or [len(curve) // 2]
    while len(chosen) < count:
        chosen.append(np.abs(np.subtract.outer(np.arange(len(curve)), chosen)).min(axis=1).argmax())
    return np.sort(chosen)


def _angle(points: Complex[np.ndarray, "sources"]) -> Float[np.ndarray, "sources"]:
    inside = (np.degrees(np.angle(points)) / 2 - PAN_RANGE[0]) % 180 + PAN_RANGE[0]
    return np.clip(inside, PAN_RANGE[0] + 1e-3, PAN_RANGE[1] - 1e-3)


def _check_diverse(mixture: Complex[np.ndarray, "channels frequency frames"], count: int) -> None:
    flat = mixture.reshape(len(mixture), -1)
    strengths = np.linalg.eigvalsh(flat @ flat.conj().T)
    if count > 1 and strengths[-2] < 1e-7 * strengths[-1]:
        raise InputError(
            "The channels are copies of one signal, or all but one are silent, so the recording is in effect "
            "mono. Sources are told apart by where they are: give a true stereo recording."
        )
