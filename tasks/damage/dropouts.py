"""Finding broken buffers: zeros, a held sample or a stale copy, and any wrong samples beside them."""

import numpy as np
from jaxtyping import Bool, Float, Int

from ...audio.clip import runs
from ...inference.kernels.autoregression import Damaged, WindowFitter
from .ceilings import quantum
from .windows import around

LONGEST_DROPOUT_MS = 100.0
_SHORTEST_DROPOUT, _SHORTEST_COPY, _TUPLE = 4, 24, 8  # samples
_NEIGHBOURS, _HIGHEST_ORDER = 32, 384
_FADED = 0.1
_MARGIN_MS, _PERIOD_MS, _ORDER_MS = 2.0, 14.0, 8.0
_ONSET = 2  # samples, since a fade begins too gently to surprise
_SURPRISE, _SHOCK = 2.0, 20.0


def find_dropouts(fitter: WindowFitter, channel: Damaged) -> Bool[np.ndarray, "time"]:
    """Each reaches out to the first sample that the sound on that side fails to predict."""
    cores = _held(channel.samples, channel.sides != 0, channel.rate) & ~channel.missing
    margin = channel.count(_MARGIN_MS)
    for start, end, lag in _copies(channel):
        # A synthesiser repeats itself exactly too, but for many periods, and with no break in its wave.
        if not cores[start:end].any() and len(np.unique(channel.samples[start:end])) > _TUPLE:
            once = 0 <= end - start - lag <= 2
            cores[start:end] = (
                once
                or _surprises(fitter, channel, slice(start + 2, end - 2), 4).max(axis=1).min() > _SURPRISE
            )
    known, spans = channel._replace(missing=channel.missing | cores), runs(cores)
    surprises = np.reshape(
        [_surprises(fitter, known, slice(*span), margin) for span in spans], (-1, 2, margin)
    )
    # A voice's own pulse may surprise a little. But buffers that break alike have wrong samples on most sides.
    usual = np.sum(surprises.max(axis=2) > _SURPRISE) > max(2, 0.7 * len(spans))
    for (start, end), sides in zip(spans, surprises, strict=True):
        before, after = (
            margin - int(np.argmax(one > _SURPRISE)) + _ONSET
            if one.max() > (_SURPRISE if usual else _SHOCK)
            else 0
            for one in sides
        )
        cores[start - before : end + after] = True
    return cores


def _surprises(
    fitter: WindowFitter, channel: Damaged, core: slice, margin: int
) -> Float[np.ndarray, "2 margin"]:
    """Towards a core from each side, the squared errors of prediction over the largest in the period before."""
    period, order = channel.count(_PERIOD_MS), min(channel.count(_ORDER_MS), _HIGHEST_ORDER)
    whole, inner = around(core, margin + period + order)
    window = channel.cut(whole)
    missing = window.missing | (window.sides != 0)
    missing[max(0, inner.start - margin) : inner.stop + margin] = True
    unknown = Damaged.of(window.samples, missing, window.rate)
    if min(inner.start, len(missing) - inner.stop) < margin + order + _NEIGHBOURS or not unknown.level[1]:
        return np.zeros((2, margin))
    whitener = fitter.whitener(unknown, order)
    approaches = (window.samples[: inner.start], window.samples[inner.stop :][::-1])
    squares = [np.convolve(one - unknown.level[0], whitener, "valid") ** 2 for one in approaches]
    return np.array([one[-margin:] / (one[:-margin].max() + 1e-30) for one in squares])


def _copies(channel: Damaged) -> list[tuple[int, int, int]]:
    """The start, end and lag of each short stretch that equals a recent one, sample for sample."""
    if len(channel.samples) < 2 * _SHORTEST_COPY:
        return []
    keys = np.convolve(channel.samples, np.sqrt(np.arange(2, 2 + _TUPLE) + 0.1), "valid").round(12)
    order, lags = np.argsort(keys, kind="stable"), np.zeros(len(keys), int)
    lags[order[1:]] = np.diff(order) * (np.diff(keys[order]) == 0)
    longest = channel.count(LONGEST_DROPOUT_MS)
    return [
        (start, end + _TUPLE - 1, lags[start])
        for start, end in _plateaus(lags, _SHORTEST_COPY - _TUPLE + 1)
        if _SHORTEST_COPY <= lags[start] <= longest and end - start <= longest
    ]


def _plateaus(values: np.ndarray, shortest: int) -> Int[np.ndarray, "runs 2"]:
    found = runs(np.diff(values) == 0) + np.array([0, 1])
    return found[found[:, 1] - found[:, 0] >= shortest]


def _held(
    samples: Float[np.ndarray, "time"], clipped: Bool[np.ndarray, "time"], rate: int
) -> Bool[np.ndarray, "time"]:
    """Runs of zeros, or of a held sample, that cut into a sound which is moving on both sides and did not fade."""
    found = np.zeros(len(samples), bool)
    edge, near = max(4, rate // 1000), max(_NEIGHBOURS, rate // 100)
    for start, end in _plateaus(samples, _SHORTEST_DROPOUT):
        if clipped[start] or end - start > LONGEST_DROPOUT_MS * rate / 1000:
            continue
        parts = [
            np.arange(start - 1, max(0, start - near) - 1, -1),
            np.arange(end, min(len(samples), end + near)),
        ]
        if min(map(len, parts)) < _NEIGHBOURS:
            continue
        heights = [samples[part] - samples[start] for part in parts]
        step = quantum(np.concatenate(heights))
        steps = [
            np.diff(one[:_NEIGHBOURS])[~clipped[part[1:_NEIGHBOURS]]]
            for one, part in zip(heights, parts, strict=True)
        ]
        if any(len(one) and (np.mean(one == 0) > 0.2 or np.abs(one).mean() < 2 * step) for one in steps):
            continue
        # How improbable so many equal samples are, in nats, beside steps of this size
        jump = max(abs(heights[0][0]), abs(heights[1][0]))
        surprise = (end - start - 1) * np.log(jump / step)
        faded = all(np.mean(one[:edge] ** 2) < _FADED**2 * np.mean(one**2) for one in heights)
        if jump > 6 * step and surprise > 15 and not faded:
            found[start + (samples[start] != 0) : end] = True  # a held sample's first copy is true
    return found
