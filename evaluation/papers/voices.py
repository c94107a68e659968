"""Synthetic voices whose pitch and envelope are known."""

import numpy as np
from jaxtyping import Float

from ...audio import Clip
from .trials import RATE

VOWELS = {
    "a": ((730, 90), (1090, 110), (2440, 150), (3400, 220), (4500, 300)),
    "i": ((270, 60), (2290, 100), (3010, 150), (3700, 220), (4700, 300)),
    "u": ((300, 70), (870, 90), (2240, 140), (3300, 220), (4400, 300)),
    "e": ((530, 70), (1840, 100), (2480, 150), (3500, 220), (4600, 300)),
}
"""Each formant's frequency and bandwidth in Hz."""


def envelope_db(vowel: str, hz: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """Two-pole resonances, on a source that falls by 6 dB an octave."""
    delay = np.exp(-2j * np.pi * hz / RATE)
    poles = [np.exp((2j * centre - width) * np.pi / RATE) for centre, width in VOWELS[vowel]]
    return -20 * np.sum([np.log10(abs(1 - pole * delay)) for pole in [0.9, *poles, *np.conj(poles)]], axis=0)


def voice(
    pitch_hz: Float[np.ndarray, "time"],
    snr_db: float,
    generator: np.random.Generator,
    vowel: str | None = None,
) -> Clip:
    """Harmonics that follow a pitch, in white noise. With no vowel they fall by 3 dB an octave."""
    turns, samples = np.cumsum(pitch_hz) / RATE, np.zeros(len(pitch_hz))
    for harmonic in range(1, int(RATE / 2 / pitch_hz.max()) + 1):
        gain = harmonic**-0.5 if vowel is None else 10 ** (envelope_db(vowel, harmonic * pitch_hz) / 20)
        samples += gain * np.sin(2 * np.pi * (harmonic * turns + generator.uniform()))
    return Clip(
        0.05 * (samples / samples.std() + generator.normal(0, 10 ** (-snr_db / 20), len(samples))), RATE
    )
