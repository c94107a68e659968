"""The mel filter bank and the cosine transform behind MFCCs."""

import numpy as np
import scipy.fft
from jaxtyping import Float

from .errors import InputError


def mel_filters(
    frequencies: Float[np.ndarray, "frequency"], bands: int
) -> Float[np.ndarray, "bands frequency"]:
    """Triangles of unit height, even on the scale log(1 + Hz / 700), from 0 Hz to the top frequency."""
    edges = 700 * np.expm1(np.linspace(0, np.log1p(frequencies[-1] / 700), bands + 2))
    filters = np.array([np.interp(frequencies, edges[at : at + 3], [0, 1, 0]) for at in range(bands)])
    if not filters.any(axis=1).all():
        raise InputError(
            f"{len(frequencies)} frequencies leave some of {bands} mel bands empty. Use fewer bands."
        )
    return filters


def cosines(count: int, bands: int) -> Float[np.ndarray, "count bands"]:
    """The first rows of the orthonormal DCT-II."""
    if count > bands:
        raise InputError(f"{bands} mel bands give at most {bands} coefficients, not {count}.")
    return scipy.fft.dct(np.eye(bands), norm="ortho", axis=0)[:count]
