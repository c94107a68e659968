"""Filling gaps by autoregressive interpolation (Janssen, Veldhuis and Vries)."""

import numpy as np
import scipy  # its submodules load on first use, and scipy.signal is slow
import scipy.linalg
from jaxtyping import Bool, Float

from .clip import runs


def interpolate(
    samples: Float[np.ndarray, "time"],
    mask: Bool[np.ndarray, "time"],
    order: int,
    context: int,
    rounds: int,
    taper: float = 1.0,
) -> Float[np.ndarray, "time"]:
    """Fill each gap in turn, alternating between fitting an autoregression and the gap's best values under it.

    Args:
        order: Of the autoregression, which is fitted by the autocorrelation method.
        context: Samples on each side of a gap that the fit sees.
        rounds: Alternations.
        taper: The share of that stretch that fades in and out: 0 is a rectangle, 1 a Hann window.
    """
    filled = np.pad(np.where(mask, samples, 0.0), context)
    for start, end in runs(~mask):
        part, gap = filled[start : end + 2 * context], slice(context, context + end - start)
        window = scipy.signal.windows.tukey(len(part), taper)
        for _ in range(rounds if part.any() else 0):
            lags = scipy.signal.correlate(part * window, part * window)[len(part) - 1 :][: order + 1]
            lags[0] = lags[0] * (1 + 1e-9) + 1e-300
            whitener = np.append(1.0, -scipy.linalg.solve_toeplitz(lags[:-1], lags[1:]))
            precision = np.correlate(whitener, whitener, "full")
            part[gap] = 0.0
            pull = scipy.signal.convolve(part, precision, "same")[gap]
            column = np.append(precision[len(whitener) - 1 :], np.zeros(len(pull)))[: len(pull)]
            part[gap] = scipy.linalg.solve_toeplitz(column, -pull)
    return filled[context:-context]


def quick_fill(
    samples: Float[np.ndarray, "time"], mask: Bool[np.ndarray, "time"], rate: int
) -> Float[np.ndarray, "time"]:
    """A rough fill, so that a spectrum is not smeared by the edges of gaps."""
    return interpolate(
        samples, mask, order=max(2, round(0.012 * rate)), context=max(4, round(0.028 * rate)), rounds=3
    )
