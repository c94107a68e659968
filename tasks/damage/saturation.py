"""Soft saturation, as of tape or an overdriven amplifier: y = ceiling · curve(x / ceiling).

A curve that can be inverted has an exact likelihood. It is that of an autoregression of the inverted samples, times
the slope of the inverse at each. The harmonics that a wrong curve leaves make the autoregression predict worse.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from .ceilings import quantum
from .crests import two_valued

_KNEES = (1.0, 1.5, 2.0, None, 4.0, 8.0)  # p in x / (1 + |x|^p)^(1/p), or None for tanh
_HEADROOM = np.geomspace(3e-4, 1, 19)  # of the ceiling over the highest sample
_CURVES = list(product(_KNEES, _HEADROOM))
_FRAME_SAMPLES, _FRAMES, _ORDER = 512, 24, 16
# A sample's mean gain, and its sum over the frames. Clean sound gains about 0.01.
_LEAST_NATS, _LEAST_IN_ALL = 0.03, 0.6
_MODERATE, _DROP = (0.4, 0.85), 1.9  # shares of the peak, and of a frame's own top
_ROUNDING = 1e-4
_STEEPEST = 8.0  # where the inverse is steeper, a sample says only that the sound was beyond that point
_RESAMPLINGS = 32


class Saturation(NamedTuple):
    """The samples before the curve. Where `sides` is 1 or −1, the true one lies beyond the `mean`."""

    mean: Float[np.ndarray, "time"]
    variance: Float[np.ndarray, "time"]
    sides: Int[np.ndarray, "time"]
    hard: bool  # whether the sharpest knee fits best, so that it may as well be clipping


def desaturated(samples: Float[np.ndarray, "time"], rate: int) -> Saturation | None:
    """None unless some curve explains the loudest frames clearly better than none."""
    peak = float(np.abs(samples).max())
    frames = samples[: len(samples) // _FRAME_SAMPLES * _FRAME_SAMPLES].reshape(-1, _FRAME_SAMPLES) / (
        peak or 1
    )
    tops = np.abs(frames).max(axis=1)
    # The flat top or the drop of a synthesiser's wave is meant. Such a wave is never both loud and less loud.
    square = two_valued(samples, rate)[: frames.size : _FRAME_SAMPLES]
    usable = (tops > _MODERATE[0]) & ~square & (np.abs(np.diff(frames)).max(axis=1) < _DROP * tops)
    frames, tops = frames[usable], tops[usable]
    moderate = np.flatnonzero(tops < _MODERATE[1])
    if len(moderate) < max(2, 0.15 * len(frames)):
        return None
    moderate = moderate[np.argsort(-tops[moderate])[: _FRAMES // 2]]
    chosen = np.union1d(np.argsort(-tops)[:_FRAMES], moderate)
    frames = frames[chosen]
    plain = _log_likelihood(frames, np.ones_like(frames))
    if np.median(plain + np.log(np.linalg.norm(frames, axis=1))) > -np.log(_ROUNDING):
        return None  # a ramp or a tone is predicted to within rounding whatever the curve
    gains = np.array([_log_likelihood(*_inverted(frames, *curve)) for curve in _CURVES]) - plain
    best = int(gains.sum(axis=1).argmax())
    slight = gains[best].mean() < _LEAST_NATS or gains[best].sum() < _LEAST_IN_ALL
    if slight or np.median(gains[best, np.isin(chosen, moderate)]) < -_LEAST_NATS / 3:
        return None
    grid = np.linspace(0, 1, 2001)
    top = grid[_inverted(grid, *_CURVES[best])[1] <= _STEEPEST][-1]
    within = np.clip(samples / peak, -top, top)
    # The samples of a frame err together, so the doubt comes from resampling whole frames. The true curve may be of
    # none of these shapes, so the two that fit best both count.
    weights = np.random.default_rng(0).dirichlet(np.ones(len(frames)), _RESAMPLINGS)
    scores = (weights @ gains.T).reshape(_RESAMPLINGS, len(_KNEES), -1)
    knees = np.argsort(-scores.max(axis=2), axis=1)[:, :2]
    picks = knees * len(_HEADROOM) + np.take_along_axis(scores.argmax(axis=2), knees, axis=1)
    mean, slope = _inverted(within, *_CURVES[best])
    rivals = np.array([_inverted(grid * top, *_CURVES[one])[0] for one in picks.ravel()])
    doubt = np.mean((rivals - _inverted(grid * top, *_CURVES[best])[0]) ** 2, axis=0)
    step = min(quantum(samples), peak)
    variance = peak**2 * np.interp(np.abs(within), grid * top, doubt) + (slope * step) ** 2 / 12
    moved = np.abs(mean - within) > 1e-3
    sides = np.sign(samples).astype(np.int8) * (np.abs(samples) > top * peak)
    return Saturation(
        np.where(moved, peak * mean, samples), moved * variance, sides, _CURVES[best][0] == _KNEES[-1]
    )


def _inverted(
    recorded: Float[np.ndarray, "*shape"], knee: float | None, headroom: float
) -> tuple[Float[np.ndarray, "*shape"], Float[np.ndarray, "*shape"]]:
    """The samples before a curve, and the slope of its inverse there. The highest sample is 1."""
    share = recorded / (1 + headroom)
    if knee is None:
        return (1 + headroom) * np.arctanh(share), 1 / (1 - share**2)
    rest = 1 - np.abs(share) ** knee
    factor = rest ** (-1 / knee)
    return recorded * factor, factor / rest


def _log_likelihood(
    frames: Float[np.ndarray, "frames time"], slopes: Float[np.ndarray, "frames time"]
) -> Float[np.ndarray, "frames"]:
    """For each sample, up to a constant, under each frame's least-squares autoregression."""
    lagged = sliding_window_view(frames, _ORDER + 1, axis=1).copy()
    products = lagged.mT @ lagged
    root = np.linalg.cholesky(products + (1e-9 * products[:, :1, :1] + 1e-30) * np.eye(_ORDER + 1))
    return np.log(slopes[:, _ORDER:]).mean(axis=1) - np.log(root[:, -1, -1])
