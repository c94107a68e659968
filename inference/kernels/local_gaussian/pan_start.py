"""Pan angles, found from the bins that one source has to itself."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex, Float, Int
from scipy.ndimage import gaussian_filter1d, uniform_filter

from ....audio import InputError
from ....models.features.mixing import PAN_RANGE, SAME_PAN

_STRETCHES = 12


class Angles(NamedTuple):
    """In degrees, in rising order. `sd` is a jackknife over stretches of time.

    `misfit` is the share of power that no one angle explains, in the bins that suit the angles best.
    """

    pan: Float[np.ndarray, "sources"]
    sd: Float[np.ndarray, "sources"]
    misfit: float


def find_pan(mixture: Complex[np.ndarray, "2 frequency frames"], count: int) -> Angles:
    check_diverse(mixture, count)
    points, weight, curve = _histogram(mixture)
    emptiest = curve.argmin()  # the angles lie on a circle, and a peak at its seam must not count as two
    pan = PAN_RANGE[0] + (emptiest + peaks(np.roll(curve, -emptiest), count) + 0.5) * 180 / len(curve)

    chosen = np.nonzero(weight >= np.quantile(weight, 0.8))
    points, stretch = points[chosen], chosen[1] * _STRETCHES // weight.shape[1]
    for softness in np.geomspace(3e-4, 1e-7, 10):
        error = np.maximum(1 - (points * np.exp(-2j * np.radians(pan))[:, None]).real, 0) / 2
        pulls = points * (error == error.min(axis=0)) * (error < 0.005) / (error + softness)
        pan = _angle(pulls.sum(axis=1) + 1e-9 * np.exp(2j * np.radians(pan)))
    without = np.array([pulls[:, stretch != one].sum(axis=1) for one in range(_STRETCHES)])
    turns = np.degrees(np.angle(without * np.exp(-2j * np.radians(pan)))) / 2
    sd = np.where(np.all(without != 0, axis=0), np.sqrt(_STRETCHES - 1) * turns.std(axis=0), 45.0)
    order = np.argsort(pan)
    return Angles(pan[order], sd[order], float(np.quantile(error.min(axis=0), 0.2)))


def pan_prominences(mixture: Complex[np.ndarray, "2 frequency frames"]) -> Float[np.ndarray, "peaks"]:
    """How far each peak of the angles' histogram stands out, as a share of the highest, from most to least."""
    curve = _histogram(mixture)[2]
    found = scipy.signal.find_peaks(np.roll(curve, -curve.argmin()), prominence=0)[1]
    return np.sort(found["prominences"])[::-1] / curve.max()


def _histogram(
    mixture: Complex[np.ndarray, "2 frequency frames"],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each bin's point and weight, and the root of the weight at each quarter of a degree."""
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
    histogram = np.histogram(_angle(points), 720, PAN_RANGE, weights=weight)[0]
    return points, weight, np.sqrt(gaussian_filter1d(histogram, 4, mode="wrap"))


def peaks(curve: Float[np.ndarray, "places"], count: int) -> Int[np.ndarray, "count"]:
    """The places of the most prominent peaks, in order. If there are too few, the emptiest places make up."""
    places, found = scipy.signal.find_peaks(np.pad(curve, 1), prominence=0)
    chosen = list(places[np.argsort(found["prominences"])[-count:]] - 1) or [len(curve) // 2]
    while len(chosen) < count:
        chosen.append(np.abs(np.subtract.outer(np.arange(len(curve)), chosen)).min(axis=1).argmax())
    return np.sort(chosen)


def _angle(points: Complex[np.ndarray, "sources"]) -> Float[np.ndarray, "sources"]:
    """A source in antiphase lies at both ends of the range, and is given the lower."""
    lowest = PAN_RANGE[0] - SAME_PAN
    inside = (np.degrees(np.angle(points)) / 2 - lowest) % 180 + lowest
    return np.clip(inside, PAN_RANGE[0] + 1e-3, PAN_RANGE[1] - 1e-3)


def check_diverse(mixture: Complex[np.ndarray, "channels frequency frames"], count: int) -> None:
    flat = mixture.reshape(len(mixture), -1)
    strengths = np.linalg.eigvalsh(flat @ flat.conj().T)
    if count > 1 and strengths[-2] < 1e-7 * strengths[-1]:
        raise InputError(
            "The channels are copies of one signal, or all but one are silent, so the recording is in effect "
            "mono. Sources are told apart by where they are: give a true stereo recording."
        )
