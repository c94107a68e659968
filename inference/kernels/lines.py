"""Narrow lines in a recording, such as hum: sinusoids that never stop, and that drift only slowly.

    x[t] = Σ_k Re a_k(t) exp(iω_k t) + all else,    a_k = a constant + a Gaussian process

Seen through a window of 0.1 s at ω_k, the recording is a_k plus noise whose variance changes as the other
sound comes and goes. Given those variances the posterior of a_k is Gaussian, so the two are found in turn.
The time scale of the drift is the one of greatest marginal likelihood.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
from jaxtyping import Complex, Float
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.signal import find_peaks, get_window
from threadpoolctl import threadpool_limits

SHORTEST_SECONDS = 0.3
_WINDOW_SECONDS = 0.1
_APART_HZ = 2 / _WINDOW_SECONDS  # the half width of the window's main lobe
_MOST_LINES = 48
_STEADY_HZ = 0.2
_PROMINENCE = 10.0  # of a peak's power over its surroundings
# Each is a time scale in seconds, and a share of the line's power.
_DRIFTS = ((np.inf, 0.0), (3.0, 0.03), (3.0, 0.3), (1.0, 0.03), (1.0, 0.5), (0.3, 0.03), (0.3, 0.5))


class Line(NamedTuple):
    hz: float
    power: float
    variance: float  # of a sample of its waveform, under the posterior
    steady: bool  # whether its amplitude and phase hold, as a machine's do
    amplitude: Complex[np.ndarray, "frames"]
    centres: Float[np.ndarray, "frames"]  # in samples

    def waveform(self, places: np.ndarray, rate: int) -> Float[np.ndarray, "time"]:
        turned = np.exp(2j * np.pi * self.hz / rate * places)
        return np.real(np.interp(places, self.centres, self.amplitude) * turned)


def find(samples: Float[np.ndarray, "time"], rate: int, expected_hz: Sequence[float] = ()) -> list[Line]:
    """The lines at any of `expected_hz`, and at lasting peaks of the spectrum."""
    span = _sounding(samples, rate)
    places, left = np.arange(len(samples))[span], samples[span] - samples[span].mean()
    if len(left) < SHORTEST_SECONDS * rate or not left.any():
        return []
    found: list[Line] = []
    with threadpool_limits(1):
        for hz in [*expected_hz, *_peaks(left, rate)]:
            apart = all(abs(hz - other.hz) >= _APART_HZ for other in found)
            if not apart or hz > rate / 2 - _APART_HZ:
                continue
            if line := _fitted(left, span.start, rate, hz, hz in expected_hz):
                found.append(line)
                left = left - line.waveform(places, rate)
    return found


def total(lines: Sequence[Line], samples: Float[np.ndarray, "time"], rate: int) -> Float[np.ndarray, "time"]:
    """The sum of some of a recording's lines. Next to silence, they start and stop where that fits best."""
    if not lines:
        return np.zeros_like(samples)
    places, span, reach = np.arange(len(samples)), _sounding(samples, rate), round(0.05 * rate)
    wave = np.sum([line.waveform(places, rate) for line in lines], axis=0)
    gained = np.cumsum(wave * (2 * (samples - samples.mean()) - wave))
    if span.start > 0:
        near = places[max(0, span.start - reach) : span.start + reach]
        wave[: near[gained[near].argmin()] + 1] = 0
    if span.stop < len(samples):
        near = places[max(0, span.stop - reach) : span.stop + reach]
        wave[near[gained[near].argmax()] + 1 :] = 0
    # An editor's cut silences the hum too.
    return np.where(uniform_filter1d(1.0 * (np.gradient(samples) != 0), 1 + rate // 100) > 1e-6, wave, 0.0)


def _sounding(samples: Float[np.ndarray, "time"], rate: int) -> slice:
    """The recording without any ends that are far quieter than the pauses between its loud moments."""
    size = max(2, round(0.02 * rate))
    if len(samples) < 2 * size:
        return slice(0, len(samples))
    energy = samples[: len(samples) // size * size].reshape(-1, size).var(axis=1)
    loud = np.flatnonzero(energy >= 0.3 * np.quantile(energy, 0.98))
    first, last = np.flatnonzero(energy >= 0.1 * np.quantile(energy[loud[0] : loud[-1] + 1], 0.1))[[0, -1]]
    return slice(first * size, len(samples) if last == len(energy) - 1 else (last + 1) * size)


def _peaks(samples: Float[np.ndarray, "time"], rate: int) -> list[float]:
    """Frequencies that stand out in three quarters of the recording's seconds."""
    size = min(rate, len(samples) * 2 // 3)
    windows = sliding_window_view(samples, size)[:: max(size // 4, len(samples) // 40)]
    power = np.abs(scipy.fft.rfft(windows * get_window("hann", size), 2 * size)) ** 2
    lasting, step = np.quantile(power, 0.25, axis=0), rate / (2 * size)
    around = median_filter(lasting, 1 + 2 * max(12, round(_APART_HZ / step)), mode="mirror")
    peaks, _ = find_peaks(
        lasting,
        height=np.maximum(_PROMINENCE * around, 1e-7 * power.sum(axis=1).mean()),
        distance=max(1, _APART_HZ / step),
    )
    peaks = peaks[peaks * step >= _APART_HZ]
    return list(step * peaks[np.argsort(-lasting[peaks])][:_MOST_LINES])


def _fitted(
    samples: Float[np.ndarray, "time"], start: int, rate: int, hz: float, expected: bool
) -> Line | None:
    """None if no sinusoid near this frequency lasts throughout. Less proof is asked of one that is expected."""
    size = round(_WINDOW_SECONDS * rate)
    hop, window = size // 4, get_window("hann", size)
    tone = 2 / window.sum() * window * np.exp(-2j * np.pi * hz / rate * np.arange(size))
    windows = sliding_window_view(samples, size)[::hop]
    starts = start + hop * np.arange(len(windows))
    seen = (
        windows
        @ np.stack([tone.real, tone.imag], axis=1)
        @ [1, 1j]
        * np.exp(-2j * np.pi * hz / rate * starts)
    )
    seconds, strength = (starts + size / 2) / rate, np.abs(seen) ** 2
    heard = strength > 1e-12 * strength.max()  # all but digital silence
    if not expected and np.quantile(strength[heard], 0.05) < 0.03 * np.quantile(strength[heard], 0.4):
        return None

    weight = heard / (uniform_filter1d(strength, 3).clip(0) + np.quantile(strength[heard], 0.25))
    count = scipy.fft.next_fast_len(64 * len(seen))
    offsets = scipy.fft.fftfreq(count, hop / rate)
    for _ in range(4):
        spectrum = np.abs(scipy.fft.fft(weight * seen, count)) * (np.abs(offsets) < 2.5)
        offset = offsets[spectrum.argmax()]
        still = seen * np.exp(-2j * np.pi * offset * seconds)
        weight = heard / _variances(still - np.average(still, weights=weight), heard)
    amplitude, variance = _smoothed(still, seconds, heard, weight)

    power, misfit = np.mean(np.abs(amplitude) ** 2), np.abs(still - amplitude)[heard] ** 2
    lasts = np.quantile(strength[heard], 0.1) > 0.2 * power and power > 4 * np.quantile(misfit, 0.25)
    if not (lasts or expected) or np.abs(amplitude).min() ** 2 < 0.1 * power or power < 10 * variance:
        return None
    wander_hz = np.abs(np.angle(amplitude[1:] / amplitude[:-1])).mean() / (2 * np.pi * hop / rate)
    steady = bool(wander_hz < _STEADY_HZ and np.ptp(np.abs(amplitude)) < 0.25 * np.sqrt(power))
    return Line(float(hz + offset), float(power / 2), variance / 2, steady, amplitude, seconds * rate)


def _variances(residual: Complex[np.ndarray, "frames"], heard: np.ndarray) -> Float[np.ndarray, "frames"]:
    """Of all else in each frame: its local mean power, kept from chance zeros."""
    local = uniform_filter1d(np.abs(residual) ** 2, 5).clip(0)
    return local + np.quantile(local[heard], 0.15) + 1e-30


def _smoothed(
    seen: Complex[np.ndarray, "frames"],
    seconds: Float[np.ndarray, "frames"],
    heard: np.ndarray,
    weight: Float[np.ndarray, "frames"],
) -> tuple[Complex[np.ndarray, "frames"], float]:
    """The amplitude's posterior mean, and its mean variance."""
    power, fits = np.quantile(np.abs(seen[heard]) ** 2, 0.3), []
    for scale, share in _DRIFTS:
        basis = np.full((len(seen), 1), np.sqrt(power))
        if share:
            knots = np.arange(seconds[0] - scale, seconds[-1] + 2 * scale, scale)
            bumps = np.exp(-(((seconds[:, None] - knots) / scale) ** 2) / 2)
            basis = np.hstack([basis, np.sqrt(share * power / np.sqrt(np.pi)) * bumps])
        own = weight
        for _ in range(3):
            # Windows overlap, so that about two frames are worth one.
            precision = np.eye(basis.shape[1]) + basis.T * own / 2 @ basis
            coefficients = np.linalg.solve(precision, basis.T @ (own / 2 * seen))
            residual = seen - basis @ coefficients
            variances = _variances(residual, heard)
            own = heard / variances
        misfit = (np.log(variances) + np.abs(residual) ** 2 / variances) @ heard / 2
        evidence = -misfit - np.sum(np.abs(coefficients) ** 2) - np.linalg.slogdet(precision)[1]
        variance = np.trace(np.linalg.solve(precision, basis.T @ basis)) / len(seen)
        fits.append((evidence, basis @ coefficients, float(variance)))
    return max(fits, key=lambda fit: fit[0])[1:]
