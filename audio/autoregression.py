"""Filling gaps by autoregressive interpolation (Janssen, Veldhuis and Vries)."""

import numpy as np
import scipy  # its submodules load on first use, and scipy.signal is slow
import scipy.linalg
from jaxtyping import Bool, Float

from .clip import runs


def interpolate(
    samples: Float[np.ndarray, "*channels time"],
    mask: Bool[np.ndarray, "time"],
    rate: int,
    order_ms: float = 12,
    context_ms: float = 28,
    rounds: int = 3,
    taper: float = 1.0,
) -> Float[np.ndarray, "*channels time"]:
    """Fill each gap in turn, alternating between fitting an autoregression and the gap's best values under it.

    Channels share one autoregression, so that a source's fill comes from the source's own direction.

    Args:
        order_ms: Of the autoregression, which is fitted by the autocorrelation method.
        context_ms: How much the fit sees on each side of a gap.
        rounds: Alternations.
        taper: The share of that stretch that fades in and out: 0 is a rectangle, 1 a Hann window.
    """
    order, context = max(2, round(order_ms * rate / 1000)), max(4, round(context_ms * rate / 1000))
    filled = np.pad(np.atleast_2d(np.where(mask, samples, 0.0)), ((0, 0), (context, context)))
    for start, end in runs(~mask):
        parts, gap = filled[:, start : end + 2 * context], slice(context, context + end - start)
        window = scipy.signal.windows.tukey(parts.shape[1], taper)
        for _ in range(rounds if parts.any() else 0):
            lags = np.sum([scipy.signal.correlate(one, one) for one in parts * window], axis=0)
            lags = lags[len(window) - 1 :][: order + 1]
            lags[0] = lags[0] * (1 + 1e-9) + 1e-300
            whitener = np.append(1.0, -scipy.linalg.solve_toeplitz(lags[:-1], lags[1:]))
            precision = np.correlate(whitener, whitener, "full")
            column = np.append(precision[len(whitener) - 1 :], np.zeros(end - start))[: end - start]
            parts[:, gap] = 0.0
            for part in parts:
                part[gap] = scipy.linalg.solve_toeplitz(
                    column, -scipy.signal.convolve(part, precision, "same")[gap]
                )
    return filled[:, context:-context].reshape(np.shape(samples))
