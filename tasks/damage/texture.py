"""Draws round a restored channel."""

import numpy as np
from jaxtyping import Float

from ...inference.kernels.autoregression import Damaged, WindowFitter

_HOP_MS, _ORDER_MS, _HIGHEST_ORDER = 32.0, 10.0, 256


def draws(
    fitter: WindowFitter,
    mean: Float[np.ndarray, "time"],
    sd: Float[np.ndarray, "time"],
    rate: int,
    count: int,
    seed: int,
) -> Float[np.ndarray, "count time"]:
    """Each sample has this mean and sd. Their errors depend on each other as under a local autoregression."""
    channel, generator = Damaged.of(mean, sd > 0, rate), np.random.default_rng(seed)
    hop, errors = channel.count(_HOP_MS), np.zeros((count, len(mean)))
    for centre in range(0, len(mean) + hop, hop):
        low = max(0, centre - hop)
        window = channel.cut(slice(low, centre + hop))
        if len(places := low + np.flatnonzero(window.missing)):
            fade = np.cos(np.pi / 2 * (places - centre) / hop)  # the squares of two add up to one
            errors[:, places] += fade * _standard(fitter, window, count, generator)
    return mean + sd * errors


def _standard(
    fitter: WindowFitter, window: Damaged, count: int, generator: np.random.Generator
) -> Float[np.ndarray, "count missing"]:
    order = min(window.count(_ORDER_MS), _HIGHEST_ORDER, len(window.samples) // 3)
    if order < 1 or not np.ptp(window.samples):
        return generator.normal(size=(count, window.missing.sum()))
    return fitter.standard_errors(window, order, count, generator)
