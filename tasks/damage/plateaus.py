"""Finding clipping and dropouts, which both leave runs of equal samples."""

import numpy as np
from jaxtyping import Bool, Float, Int

from ...audio.clip import runs

LONGEST_DROPOUT_MS = 100.0
_SHORTEST_PLATEAU, _SHORTEST_DROPOUT = 3, 4  # samples
_STRAYS, _MOST_CLIPPED = 0.002, 0.95  # shares of the samples
_NEIGHBOURS = 32
_FADED = 0.1


def _plateaus(samples: Float[np.ndarray, "time"], shortest: int) -> Int[np.ndarray, "runs 2"]:
    found = runs(np.diff(samples) == 0) + np.array([0, 1])
    return found[found[:, 1] - found[:, 0] >= shortest]


def _quantum(samples: Float[np.ndarray, "time"]) -> float:
    """The step between near values, which is that of a file of integers even if a few values lie off its grid."""
    steps = np.diff(np.unique(samples))
    return float(np.quantile(steps, 0.25)) if len(steps) else np.inf


def find_clipping(samples: Float[np.ndarray, "time"]) -> Int[np.ndarray, "time"]:
    """1 and −1 where samples sit at an upper and a lower limit.

    A limit has a plateau, hardly anything beyond it, and more samples on it than just within it. The crest of
    a slow wave has a plateau too, but fails the last test.
    """
    sides, quantum = np.zeros(len(samples), np.int8), _quantum(samples)
    starts = _plateaus(samples, _SHORTEST_PLATEAU)[:, 0]
    for side in (1, -1):
        heights = side * (samples - samples.mean())
        levels, counts = np.unique(heights[starts], return_counts=True)
        outer = (levels >= np.quantile(heights, 1 - _STRAYS)) & (levels > 8 * quantum)
        if outer.any():
            level, count = levels[outer][counts[outer].argmax()], counts[outer].max()
            on, within = (
                heights == level,
                (heights < level) & (heights >= level - max(0.02 * level, 4 * quantum)),
            )
            # Silence beside a sound of one sign is no limit, and nor is one held sample short of the peak.
            if on.sum() > within.sum() and samples[on][0] != 0 and (count > 1 or level == heights.max()):
                sides[on] = side
    return sides if np.mean(sides != 0) < _MOST_CLIPPED else 0 * sides  # else it is a square wave


def find_dropouts(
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
        quantum = _quantum(np.concatenate(heights))
        steps = [
            np.diff(one[:_NEIGHBOURS])[~clipped[part[1:_NEIGHBOURS]]]
            for one, part in zip(heights, parts, strict=True)
        ]
        if any(len(one) and (np.mean(one == 0) > 0.2 or np.abs(one).mean() < 2 * quantum) for one in steps):
            continue
        # How improbable so many equal samples are, in nats, beside steps of this size
        jump = max(abs(heights[0][0]), abs(heights[1][0]))
        surprise = (end - start - 1) * np.log(jump / quantum)
        faded = all(np.mean(one[:edge] ** 2) < _FADED**2 * np.mean(one**2) for one in heights)
        if jump > 6 * quantum and surprise > 15 and not faded:
            found[start + (samples[start] != 0) : end] = True  # a held sample's first copy is true
    return found
