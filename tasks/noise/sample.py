"""What a recording of the noise alone shows."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.ndimage import uniform_filter1d

from ...audio import Clip, InputError, resample, stft
from ...audio.reading.tape import Tape
from ...inference.kernels.hum import Line, find_lines
from .hum import without

_SHORTEST_NOISE_SECONDS = 0.1


class Sample(NamedTuple):
    """A noise sample's lines, and the spectrum of the rest."""

    lines: list[Line]
    spectra: Float[np.ndarray, "channels frequency"]


def measured(noise: Clip, clip: Clip | Tape, with_lines: bool) -> Sample:
    """The sample at the rate of `clip`, for each of its channels. Unless `with_lines`, hum stays in the spectra."""
    if noise.duration < _SHORTEST_NOISE_SECONDS:
        raise InputError(
            f"The noise sample lasts {noise.duration:.3f} s. Give at least {_SHORTEST_NOISE_SECONDS} s."
        )
    if noise.rate < clip.rate:
        raise InputError(
            f"The noise sample, at {noise.rate} Hz, lacks the top of the recording's band at {clip.rate} Hz. "
            "Take the sample from the recording itself."
        )
    if not np.ptp(noise.samples):
        raise InputError("The noise sample is digital silence. Give a stretch in which the noise is heard.")
    samples = np.atleast_2d(resample(noise, clip.rate).samples)
    centred = Clip(samples - samples.mean(axis=1, keepdims=True), clip.rate)
    found = [find_lines(one, clip.rate) if with_lines else [] for one in np.atleast_2d(centred.samples)]
    transform = stft(without(centred, found), size=4 * max(1, round(0.012 * clip.rate)))
    power = np.sum(np.abs(transform.values) ** 2, axis=-1) * transform.hop / len(centred)
    power = np.maximum(uniform_filter1d(np.atleast_2d(power), 3 if noise.duration > 1 else 7), 0)
    spectra = power if len(power) == clip.channels else np.tile(power.mean(axis=0), (clip.channels, 1))
    return Sample([line for own in found for line in own], spectra)
