"""A recording as it is seen through a window of 0.1 s at one frequency."""

from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use, and scipy.signal is slow
import scipy.fft
from jaxtyping import Bool, Complex, Float
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import uniform_filter1d

WINDOW_SECONDS = 0.1


class Demodulated(NamedTuple):
    """A line's complex amplitude in each frame, plus all other sound near its frequency."""

    frequency_hz: float
    seconds: Float[np.ndarray, "frames"]
    values: Complex[np.ndarray, "frames"]
    heard: Bool[np.ndarray, "frames"]  # all but digital silence
    variance: Float[np.ndarray, "frames"]  # of the other sound

    @property
    def level(self) -> float:
        """Roughly the line's amplitude. Other sound comes and goes, so it is that of the quieter frames."""
        return float(np.sqrt(np.quantile(np.abs(self.values[self.heard]) ** 2, 0.3)))

    def beside(self, amplitude: Complex[np.ndarray, "#frames"]) -> "Demodulated":
        """With the variance that a line of this amplitude leaves: its local mean power, kept from chance zeros."""
        local = uniform_filter1d(np.abs(self.values - amplitude) ** 2, 5).clip(0)
        return self._replace(variance=local + np.quantile(local[self.heard], 0.15) + 1e-30)


def demodulate(samples: Float[np.ndarray, "time"], rate: int, hz: float, start: int = 0) -> Demodulated:
    """`start` is the place of the first sample in the recording. All that is seen counts as other sound at first."""
    size = round(WINDOW_SECONDS * rate)
    hop = size // 4
    window = scipy.signal.get_window("hann", size)
    tone = 2 / window.sum() * window * np.exp(-2j * np.pi * hz / rate * np.arange(size))
    windows = sliding_window_view(samples, size)[::hop]
    starts = start + hop * np.arange(len(windows))
    values = windows @ np.stack([tone.real, tone.imag], axis=1) @ [1, 1j]
    values *= np.exp(-2j * np.pi * hz / rate * starts)
    power = np.abs(values) ** 2
    heard = power > 1e-12 * power.max()
    variance = uniform_filter1d(power, 3).clip(0) + np.quantile(power[heard], 0.25)
    return Demodulated(hz, (starts + size / 2) / rate, values, heard, variance)


def tuned(line: Demodulated) -> Demodulated:
    """At the frequency within 2.5 Hz where a steady tone fits best, and with the variance that this tone leaves."""
    count = scipy.fft.next_fast_len(64 * len(line.values))
    offsets = scipy.fft.fftfreq(count, line.seconds[1] - line.seconds[0])
    found = line
    for _ in range(4):
        weights = line.heard / found.variance
        spectrum = np.abs(scipy.fft.fft(weights * line.values, count)) * (np.abs(offsets) < 2.5)
        offset = offsets[spectrum.argmax()]
        values = line.values * np.exp(-2j * np.pi * offset * line.seconds)
        found = line._replace(frequency_hz=float(line.frequency_hz + offset), values=values)
        found = found.beside(np.average(values, weights=weights))
    return found
