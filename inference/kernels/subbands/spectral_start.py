"""Starting values for a bank of sub-bands, found by fitting a pooled periodogram.

The likelihood has a great many local optima, so a random start is useless. Bands are added one at a
time where they help most, with Fisher scoring after each; then each band in turn is taken out and
placed afresh. This is NumPy, since the shapes change at every step.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array
from scipy.special import expit, logit

from ....models.features.periodogram import Periodogram
from ....models.parts.priors import NEPERS

_CANDIDATES = 3  # places tried for each new band

Bands = Float[np.ndarray, "3 bands"]
"""Logit of the centre over half the rate, log of the bandwidth in Hz, and level in dB."""


class Problem(NamedTuple):
    """A periodogram and independent normal priors. A standard deviation of zero fixes a parameter."""

    data: Periodogram
    band_mean: Float[np.ndarray, "3 #bands"]
    band_sd: Float[np.ndarray, "3 1"]
    noise_mean: float
    noise_sd: float


class Solution(NamedTuple):
    bands: Bands
    noise_db: float
    cost: float
    precision: Float[np.ndarray, "free free"]  # of the free parameters: rows of `bands`, then noise


class _Places(NamedTuple):
    """Where a new band may go. A core is the cells within a band's half-power width."""

    bands: Bands
    peaks: Int[np.ndarray, "places"]
    heights: Float[np.ndarray, "places"]
    cores: csr_array  # places by cells


def search(problem: Problem, count: int) -> Solution:
    """The best bank of `count` bands that greedy placing and replacing finds."""
    floor = np.quantile(problem.data.power, 0.05) + 1e-12 * problem.data.power.mean()
    noise_db = 10 * np.log10(floor) if problem.noise_sd else problem.noise_mean
    places = _places(problem.data)
    best = _add_band(problem, np.empty((3, 0)), noise_db, places)
    for _ in range(count - 1):
        best = _add_band(problem, best.bands, best.noise_db, places)
    best = refine(problem, best.bands, best.noise_db)
    for band in _least_useful_first(problem, best)[:12]:
        index = np.argmin(np.abs(best.bands - band[:, None]).sum(axis=0))
        rest = refine(problem, np.delete(best.bands, index, axis=1), best.noise_db, steps=6)
        trial = _add_band(problem, rest.bands, rest.noise_db, places)
        best = min(best, refine(problem, trial.bands, trial.noise_db, steps=20), key=lambda one: one.cost)
    return refine(problem, best.bands[:, np.argsort(best.bands[0])], best.noise_db)


def refine(problem: Problem, bands: Bands, noise_db: float, steps: int = 200) -> Solution:
    """Fisher scoring with Levenberg-Marquardt damping."""
    data, count = problem.data, bands.shape[1]
    mean = np.append(np.broadcast_to(problem.band_mean, bands.shape), problem.noise_mean)
    sd = np.append(np.broadcast_to(problem.band_sd, bands.shape), problem.noise_sd)
    free = sd > 0
    prior_precision = sd[free] ** -2.0

    def cost_at(point: np.ndarray) -> float:
        with np.errstate(all="ignore"):  # a wild step costs NaN, and is refused
            spectrum = _spectra(point[:-1].reshape(3, count), data).sum(axis=0) + np.exp(NEPERS * point[-1])
            return _misfit(spectrum, data) + 0.5 * prior_precision @ (point - mean)[free] ** 2

    widths = np.log([0.05 * data.rate / data.weight.sum(), 4 * data.rate])
    longest = np.repeat([1.0, 1.5, 10.0, 10.0], [count, count, count, 1])[free]
    point, damping = np.append(bands, noise_db), 1e-2
    cost = cost_at(point)
    for _ in range(steps):
        spectrum, slopes = _log_spectrum_slopes(point[:-1].reshape(3, count), point[-1], data)
        slopes = slopes[free]
        gradient = (
            slopes @ (data.weight * (1 - data.power / spectrum)) + prior_precision * (point - mean)[free]
        )
        precision = (slopes * data.weight) @ slopes.T + np.diag(prior_precision)
        previous = cost
        while damping < 1e8:
            trial = point.copy()
            step = np.linalg.solve(precision + damping * np.diag(np.diag(precision)), gradient)
            trial[free] -= np.clip(step, -longest, longest)
            # The periodogram cannot tell narrower bands apart, and would trade width for level without end.
            trial[count : 2 * count] = np.where(
                free[count : 2 * count], np.clip(trial[count : 2 * count], *widths), point[count : 2 * count]
            )
            if (trial_cost := cost_at(trial)) < cost:
                point, cost, damping = trial, trial_cost, damping / 5
                break
            damping *= 6
        if previous - cost < 0.005:
            break
    return Solution(point[:-1].reshape(3, count), float(point[-1]), cost, precision)


def _misfit(spectrum: Float[np.ndarray, "*lead cells"], data: Periodogram) -> Float[np.ndarray, "*lead"]:
    return (np.log(spectrum) + data.power / spectrum) @ data.weight


def _lobes(bands: Bands, data: Periodogram) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """ω, ψ, and the reciprocal denominators and sines of the two lobes of eq. 19."""
    omega = np.pi * expit(bands[0])[:, None]
    psi = np.exp(-np.pi * np.exp(bands[1]) / data.rate)[:, None]
    sign = np.array([-1.0, 1.0])[:, None, None]
    sine = np.cos(omega / 2) * np.sin(data.omega / 2) + sign * np.sin(omega / 2) * np.cos(data.omega / 2)
    return omega, psi, 1 / ((1 - psi) ** 2 + 4 * psi * sine**2), sine


def _spectra(bands: Bands, data: Periodogram) -> Float[np.ndarray, "bands cells"]:
    _, psi, lobes, _ = _lobes(bands, data)
    return np.exp(NEPERS * bands[2])[:, None] * (1 - psi**2) / 2 * (lobes[0] + lobes[1])


def _log_spectrum_slopes(
    bands: Bands, noise_db: float, data: Periodogram
) -> tuple[Float[np.ndarray, "cells"], Float[np.ndarray, "parameters cells"]]:
    """The spectrum, and the derivatives of its logarithm."""
    omega, psi, lobes, sine = _lobes(bands, data)
    variance, noise = np.exp(NEPERS * bands[2])[:, None], np.exp(NEPERS * noise_db)
    height, both, squared = variance * (1 - psi**2) / 2, lobes[0] + lobes[1], lobes**2
    odd, even = np.cos(omega) * np.sin(data.omega), np.sin(omega) * np.cos(data.omega)
    by_omega = 2 * psi * height * (squared[0] * (odd - even) - squared[1] * (odd + even))
    by_psi = -variance * psi * both - height * np.sum(squared * (4 * sine**2 - 2 * (1 - psi)), axis=0)
    spectrum = np.sum(height * both, axis=0) + noise
    slopes = [
        by_omega * omega * (1 - omega / np.pi),
        by_psi * psi * -np.pi * np.exp(bands[1])[:, None] / data.rate,
        NEPERS * height * both,
        np.full((1, len(spectrum)), NEPERS * noise),
    ]
    return spectrum, np.concatenate(slopes) / spectrum


def _places(data: Periodogram) -> _Places:
    """Unit bands of many widths, spaced by half their width where the cells can resolve them."""
    hz = data.omega * data.rate / (2 * np.pi)
    cell_hz, columns = np.gradient(hz), []
    for width in np.geomspace(max(4.0, 2 * cell_hz[0]), data.rate / 8, 6):
        centres = np.arange(width / 4, 0.499 * data.rate, width / 2)
        centres = centres[np.interp(centres, hz, cell_hz) < width]
        columns.append([logit(2 * centres / data.rate), np.full_like(centres, np.log(width)), 0 * centres])
    bands = np.concatenate(columns, axis=1)
    peaks, heights, cores = [], [], []
    for some in np.array_split(bands, -(-bands.shape[1] // 16), axis=1):  # a few at a time stay in the cache
        shapes = _spectra(some, data)
        peaks.append(shapes.argmax(axis=1))
        heights.append(shapes.max(axis=1))
        cores.append(shapes > heights[-1][:, None] / 2)
    return _Places(bands, np.concatenate(peaks), np.concatenate(heights), csr_array(np.concatenate(cores)))


def _add_band(problem: Problem, bands: Bands, noise_db: float, places: _Places) -> Solution:
    """Score every place by the misfit that a band there would remove, and refine the best few.

    A band that straddles two peaks leaves no such place, so the one that covers the most misfit is also split.
    """
    data, (candidates, peaks, heights, cores) = problem.data, places
    spectra = _spectra(bands, data)
    spectrum = spectra.sum(axis=0) + np.exp(NEPERS * noise_db)
    # Within its half-power width, a band can lift the spectrum by the ratio of data to model.
    size = cores @ data.weight
    ratio = np.maximum(cores @ (data.weight * data.power / spectrum) / size, 1.01)
    gain = size * (ratio - 1 - np.log(ratio))
    trials = []
    if bands.size:
        best = int(np.argmax(gain))
        trials.append(_split(bands, int(np.argmax(spectra[:, peaks[best]])), data.rate))
    for _ in range(_CANDIDATES):
        best = int(np.argmax(gain))
        level_db = 10 * np.log10((ratio[best] - 1) * spectrum[peaks[best]] / heights[best])
        new = candidates[:, best] + [0, 0, level_db]
        trials.append(np.column_stack([bands, new]))
        gain[cores[:, [peaks[best]]].toarray()[:, 0] | cores[[best]].toarray()[0, peaks]] = -1
    return min((refine(problem, one, noise_db, steps=6) for one in trials), key=lambda one: one.cost)


def _split(bands: Bands, index: int, rate: int) -> Bands:
    """With two narrower bands in place of one, at its half-power points."""
    centre, log_width, level_db = bands[:, index]
    shares = np.clip(expit(centre) + np.array([-1, 1]) * np.exp(log_width) / rate, 1e-3, 1 - 1e-3)
    halves = np.stack([logit(shares), np.full(2, log_width - 0.3), np.full(2, level_db - 3)])
    return np.column_stack([np.delete(bands, index, axis=1), halves])


def _least_useful_first(problem: Problem, solution: Solution) -> Float[np.ndarray, "bands 3"]:
    spectra = _spectra(solution.bands, problem.data)
    without = np.maximum(spectra.sum(axis=0) - spectra, 0) + np.exp(NEPERS * solution.noise_db)
    return solution.bands.T[np.argsort(_misfit(without, problem.data))]
