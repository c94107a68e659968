"""Undoing the overflow of integers, which brings a sample that passes one end of the range back in at the other."""

import numpy as np
from jaxtyping import Float, Int
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d

from ...audio.clip import runs
from .crests import two_valued

_TURNS = np.array([0, 1, -1])
_CREST_MS = 8.0  # half of the longest that overflows
_ORDER, _BEAM = 8, 12
_SMOOTHER = 4.0  # the factor by which unwrapping must cut the squared errors of prediction


def unwrapped(samples: Float[np.ndarray, "time"], rate: int) -> Float[np.ndarray, "time"]:
    """The samples themselves, unless an autoregression predicts far better with some moved by the whole range."""
    span, steps = float(np.ptp(samples)), np.diff(samples, prepend=samples[0])
    span = 2.0 if 1.9 < span <= 2.0 else span  # or else the file was turned down afterwards
    if min(steps.max(), -steps.min()) <= 0.7 * span:
        return samples
    jumps, found = np.abs(steps) > span / 2, samples.copy()
    for start, end in runs(maximum_filter1d(jumps, 1 + 2 * max(2 * _ORDER, round(_CREST_MS * rate / 1000)))):
        part = samples[start:end]
        if (
            len(part) <= 3 * _ORDER or two_valued(part, rate).mean() > 0.5
        ):  # a pulse wave would unwrap to a line
            continue
        if min(steps[start:end].max(), -steps[start:end].min()) <= span / 2:  # what wraps must also come back
            continue
        whole, whitener = part, np.append([1.0, -0.9], np.zeros(_ORDER - 1))
        as_recorded = _fitted(part)[1]
        for _ in range(3):
            whole, before = part + span * _turns(part / span, whitener), whole
            whitener, left = _fitted(whole)
            if left > as_recorded or np.array_equal(whole, before):
                break
        if _SMOOTHER * left < as_recorded:
            found[start:end] = whole
    return found


def _fitted(samples: Float[np.ndarray, "time"]) -> tuple[Float[np.ndarray, "lags"], float]:
    """A whitening filter by least squares, in which large errors count for less, and the sum of its squared errors."""
    lagged, weights = sliding_window_view(samples, _ORDER + 1)[:, ::-1], np.ones((len(samples) - _ORDER, 1))
    for _ in range(3):
        rows = weights * lagged
        whitener = np.append(1.0, -np.linalg.lstsq(rows[:, 1:], rows[:, 0], rcond=1e-2)[0])
        squares = (lagged @ whitener) ** 2
        weights = (squares[:, None] + 4 * np.median(squares) + 1e-30) ** -0.5
    return whitener, float(squares.sum())


def _turns(
    samples: Float[np.ndarray, "time"], whitener: Float[np.ndarray, "lags"]
) -> Int[np.ndarray, "time"]:
    """By beam search, the turns that leave the least squared errors and end at none. The range is 1."""
    errors = np.convolve(samples, whitener, "valid")
    loudness = 0.003 * (
        (samples[_ORDER:, None] + _TURNS) ** 2
    )  # without which a path could stay a range away
    recent, costs, picks = np.zeros((1, _ORDER)), np.zeros(1), []
    for error, own in zip(errors, loudness, strict=True):
        paths = (costs[:, None] + own + ((error + recent @ whitener[1:])[:, None] + _TURNS) ** 2).ravel()
        picks.append(best := paths.argsort()[:_BEAM])
        recent, costs = np.column_stack([_TURNS[best % 3], recent[best // 3, :-1]]), paths[best]
    turns = np.zeros(len(samples), int)
    if len(home := np.flatnonzero(recent[:, 0] == 0)):
        path = home[0]
        for place in reversed(range(len(picks))):
            path, turn = divmod(picks[place][path], 3)
            turns[_ORDER + place] = _TURNS[turn]
    return turns
