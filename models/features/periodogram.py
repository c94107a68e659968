"""The periodogram of a whole recording."""

from typing import NamedTuple

import numpy as np
import scipy.fft
from jaxtyping import Float
from scipy.ndimage import distance_transform_edt

from ...audio import Clip

_RAMP_SECONDS = 0.004
_CELLS = 1200


class Periodogram(NamedTuple):
    """Power averaged over cells of neighbouring bins."""

    omega: Float[np.ndarray, "cells"]
    power: Float[np.ndarray, "cells"]
    weight: Float[np.ndarray, "cells"]  # half the cell's degrees of freedom
    rate: int


def pooled_periodogram(clip: Clip, offset: float) -> Periodogram:
    """Cells are narrowest at low frequencies. Gaps are faded out, so that their edges do not splatter."""
    taper = np.ones(len(clip))
    if not clip.mask.all():
        depth = distance_transform_edt(clip.mask) / (_RAMP_SECONDS * clip.rate)
        taper = np.sin(np.pi / 2 * np.minimum(depth, 1)) ** 2
    power = np.abs(scipy.fft.rfft((clip.samples - offset) * taper)) ** 2 / np.sum(taper**2)
    hz, weight = np.fft.rfftfreq(len(clip), 1 / clip.rate), bin_counts(len(clip)) / 2 * clip.mask.mean()
    cell = np.unique((_CELLS * np.log1p(hz / 700) / np.log1p(hz[-1] / 700)).astype(int), return_inverse=True)[
        1
    ]
    total = np.bincount(cell, weight)
    omega = 2 * np.pi / clip.rate * np.bincount(cell, weight * hz) / total
    return Periodogram(omega, np.bincount(cell, weight * power) / total, total, clip.rate)


def bin_counts(length: int) -> Float[np.ndarray, "frequency"]:
    """How many bins of the full FFT each bin of the real FFT stands for."""
    return np.where(2 * np.arange(length // 2 + 1) % length == 0, 1.0, 2.0)
