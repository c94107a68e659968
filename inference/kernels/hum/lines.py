"""Finding the narrow lines of a recording, and fitting `Hum` to each.

The posterior of a line is Gaussian, given the variance of the other sound, and that variance is what the line
leaves. So the two are found in turn. The drift is the one of greatest marginal likelihood among a few.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import scipy  # its submodules load on first use, and scipy.signal is slow
import scipy.fft
from jaxtyping import Complex, Float
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import median_filter, uniform_filter1d
from threadpoolctl import threadpool_limits

from ....models import Hum
from ....models.features.demodulation import WINDOW_SECONDS, Demodulated, demodulate, tuned
from ....models.steps.hum import SHORTEST_SECONDS
from ...core.program import Program
from ...core.reading import Reading
from .fits import LineFit, LinePrior

_SEPARATION_HZ = 2 / WINDOW_SECONDS  # the half width of the window's main lobe
_MOST_LINES = 48
_STEADY_HZ = 0.2
_PROMINENCE = 10.0  # of a peak's power over its surroundings
_MODELS = (
    Hum(drift=0),
    *(Hum(time_constant_s=3, drift=share) for share in (0.03, 0.3)),
    *(Hum(time_constant_s=seconds, drift=share) for seconds in (1, 0.3) for share in (0.03, 0.5)),
)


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


def find_lines(
    samples: Float[np.ndarray, "time"], rate: int, expected_hz: Sequence[float] = ()
) -> list[Line]:
    """The lines at any of `expected_hz`, and at lasting peaks of the spectrum."""
    span = _sounding(samples, rate)
    places, left = np.arange(len(samples))[span], samples[span] - samples[span].mean()
    if len(left) < SHORTEST_SECONDS * rate or not left.any():
        return []
    found: list[Line] = []
    priors: list[LinePrior] = []
    with threadpool_limits(1):
        for hz in [*expected_hz, *_peaks(left, rate)]:
            if hz > rate / 2 - _SEPARATION_HZ or any(abs(hz - other.hz) < _SEPARATION_HZ for other in found):
                continue
            seen = demodulate(left, rate, hz, span.start)
            if hz not in expected_hz and _pauses(seen):
                continue
            priors = priors or [_read(model, seen) for model in _MODELS]  # all lines have the same frames
            if line := _fitted(priors, tuned(seen), rate, hz in expected_hz):
                found.append(line)
                left = left - line.waveform(places, rate)
    return found


def sum_of_lines(
    lines: Sequence[Line], samples: Float[np.ndarray, "time"], rate: int
) -> Float[np.ndarray, "time"]:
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
    power = np.abs(scipy.fft.rfft(windows * scipy.signal.get_window("hann", size), 2 * size)) ** 2
    lasting, step = np.quantile(power, 0.25, axis=0), rate / (2 * size)
    around = median_filter(lasting, 1 + 2 * max(12, round(_SEPARATION_HZ / step)), mode="mirror")
    peaks, _ = scipy.signal.find_peaks(
        lasting,
        height=np.maximum(_PROMINENCE * around, 1e-7 * power.sum(axis=1).mean()),
        distance=max(1, _SEPARATION_HZ / step),
    )
    peaks = peaks[peaks * step >= _SEPARATION_HZ]
    return list(step * peaks[np.argsort(-lasting[peaks])][:_MOST_LINES])


def _pauses(seen: Demodulated) -> bool:
    lowest, typical = np.quantile(np.abs(seen.values[seen.heard]) ** 2, [0.05, 0.4])
    return bool(lowest < 0.03 * typical)


def _read(model: Hum, seen: Demodulated) -> LinePrior:
    with jax.enable_x64(True):
        return Reading(Program(model, seen)).required(
            "Undo that edit, or give noise_sd, which leaves hum alone."
        )


def _fitted(priors: Sequence[LinePrior], seen: Demodulated, rate: int, expected: bool) -> Line | None:
    """None if no sinusoid lasts throughout. Less proof is asked of one that is expected."""
    best = max((_alternated(prior, seen) for prior in priors), key=lambda one: one[0])[1]
    amplitude, variance = best.amplitude, best.variance
    power = np.mean(np.abs(amplitude) ** 2)
    weakest = np.quantile(np.abs(seen.values[seen.heard]) ** 2, 0.1)
    misfit = np.quantile(np.abs(seen.values - amplitude)[seen.heard] ** 2, 0.25)
    lasts = weakest > 0.2 * power and power > 4 * misfit
    if not (lasts or expected) or np.abs(amplitude).min() ** 2 < 0.1 * power or power < 10 * variance:
        return None
    drift_hz = np.mean(np.abs(np.angle(amplitude[1:] / amplitude[:-1])) / np.diff(seen.seconds)) / (2 * np.pi)
    steady = bool(drift_hz < _STEADY_HZ and np.ptp(np.abs(amplitude)) < 0.25 * np.sqrt(power))
    return Line(seen.frequency_hz, float(power / 2), variance / 2, steady, amplitude, seen.seconds * rate)


def _alternated(prior: LinePrior, seen: Demodulated) -> tuple[float, LineFit]:
    for _ in range(3):
        found = prior.given(seen)
        seen = seen.beside(found.amplitude)
    return found.log_evidence(seen), found
