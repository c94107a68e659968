"""Filling gaps by autoregressive interpolation (Janssen, Veldhuis and Vries)."""

import numpy as np
import scipy  # its submodules load on first use, and scipy.signal is slow
import scipy.linalg
from jaxtyping import Bool, Float

from .clip import runs


def interpolate(
    samples: Float[np.ndarray, "time"],
    mask: Bool[np.ndarray, "time"],
    rate: int,
    order_ms: float = 12,
    context_ms: float = 28,
    rounds: int = 3,
    taper: float = 1.0,
) -> Float[np.ndarray, "time"]:
    """Fill each gap in turn, alternating between fitting an autoregression and the gap's best values under it.

    Args:
        order_ms: Of the autoregression, which is fitted by the autocorrelation method.
        context_ms: How much the fit sees on each side of a gap.
        rounds: Alternations.
        taper: The share of that stretch that fades in and out: 0 is a rectangle, 1 a Hann window.
    """
    order, context = max(2, round(order_ms * rate / 1000)), max(4, round(context_ms * rate / 1000))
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
