"""Finding the levels at which a recording was clipped, which may change, and may be seen through noise.

A sample is recorded as min(x, level) plus noise, be that dither, a codec's error or the ripple of resampling.
Levels and noises are proposed from the flat samples, and the shapes of the crests that reach each give its evidence.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from ...audio.clip import runs
from .crests import NEAR_MS, TOP, Crests, Heights, flat_below, is_square, two_valued

SHARP = 1e-3
"""A plateau whose noise is a smaller share of its level is made by no instrument, and by no soft curve."""
_NOISES = np.array([1e-6, 1e-4, 4e-4, 1.2e-3, 3e-3, 6e-3, 0.01, 0.016, 0.025])  # shares of the level
_BEYOND = 8.0  # standard deviations of the noise, since a filter rings at a plateau's corners
_CANDIDATES = 8  # levels, for each noise
_LEAST_NATS, _FLAT_NATS = 3.0, 5.0
_START_NATS, _CHANGE_NATS = 11.0, 8.0  # the prior against any clipping, and against a change of level


class Ceilings(NamedTuple):
    """`sides` is 1 or −1 where a sample lies on an upper or a lower `level`, which is seen through this noise."""

    sides: Int[np.ndarray, "time"]
    level: Float[np.ndarray, "time"]
    noise_sd: Float[np.ndarray, "time"]


class _Stretch(NamedTuple):
    """Within `part`, no height on this side is beyond `level` but for noise."""

    side: int
    part: slice
    level: float
    sd: float
    nats: float  # the log likelihood ratio
    prior_nats: float


def quantum(samples: Float[np.ndarray, "time"]) -> float:
    """The step between near values, which is that of a file of integers even if a few values lie off its grid."""
    steps = np.diff(np.unique(samples))
    return float(np.quantile(steps, 0.25)) if len(steps) else np.inf


def _grid(samples: Float[np.ndarray, "time"]) -> float:
    """The step of a file of up to 16 bits, or else zero. A test tone has too few values for `quantum` to see it."""
    whole = samples * 2**15
    return float(np.gcd.reduce(whole.astype(np.int64)) / 2**15) if np.all(whole % 1 == 0) else 0.0


def find_ceilings(samples: Float[np.ndarray, "time"], rate: int) -> Ceilings:
    """Of rival accounts of a crest, the likeliest wins."""
    step = _grid(samples) or quantum(samples)
    centre, square = float(np.mean(samples)), two_valued(samples, rate)
    found = Ceilings(np.zeros(len(samples), np.int8), np.zeros(len(samples)), np.zeros(len(samples)))
    stretches = [
        one
        for side in (1, -1)
        for level, sd in _proposals(side * (samples - centre), rate, step)
        for one in _stretches(side * (samples - centre), square, side, level, sd)
    ]
    sure = [one for one in stretches if one.nats + one.prior_nats + _support(one, stretches, centre) > 0]
    # The level that a likelier account has given, on each side
    settled = {side: np.full(len(samples), np.inf) for side in (1, -1)}
    for one in sorted(stretches, key=lambda one: -one.nats - one.prior_nats):
        # A level that is known to clip elsewhere, on either side, needs no more evidence than its own crests.
        if any(_alike(one, other, centre) for other in sure):
            levels = settled[one.side][one.part]
            free = one.level + _BEYOND * one.sd < levels
            _mark(found, samples, one, free, centre)
            levels[free] = one.level
    return found


def _support(one: _Stretch, stretches: list[_Stretch], centre: float) -> float:
    """The evidence that the same level clips the other side."""
    return max(
        (other.nats for other in stretches if other.side != one.side and _alike(one, other, centre)),
        default=0,
    )


def _alike(one: _Stretch, other: _Stretch, centre: float) -> bool:
    apart = abs(abs(centre + one.side * one.level) - abs(centre + other.side * other.level))
    return apart < TOP * other.sd and one.sd < 3 * other.sd


def _mark(
    found: Ceilings,
    samples: Float[np.ndarray, "time"],
    stretch: _Stretch,
    free: Bool[np.ndarray, "part"],
    centre: float,
) -> None:
    """The level and the noise are measured again, on samples that have both neighbours on the level too."""
    samples, (sides, levels, noise_sd) = samples[stretch.part], (one[stretch.part] for one in found)
    side, level, sd = stretch.side, centre + stretch.side * stretch.level, stretch.sd
    on = side * (samples - level) > -TOP * sd
    inner = samples[minimum_filter1d(on, 3)]
    if len(inner):
        level = float(np.median(inner))
        over = np.append(inner, samples[on & (side * (samples - level) > 0)])
        sd = float(np.sqrt(np.mean((over - level) ** 2))) if np.mean(inner == level) < 0.9 else 0.0
        on = side * (samples - level) >= -TOP * sd
    on &= free & (sides == 0)
    sides[on], levels[on], noise_sd[on] = side, level, sd


def _proposals(heights: Heights, rate: int, step: float) -> Iterator[tuple[float, float]]:
    """Levels, each with a noise, on which many samples lie flat with nothing much higher nearby."""
    near = maximum_filter1d(heights, 1 + 2 * round(NEAR_MS * rate / 1000))
    high = np.flatnonzero((heights > 0.8 * near) & (heights > max(12 * step, 0.01 * heights.max())))
    tops, unevenness = heights[high], (maximum_filter1d(heights, 3) - minimum_filter1d(heights, 3))[high]
    for share in _NOISES:
        flat = tops[(unevenness <= 4 * share * tops) & (near[high] - tops <= (_BEYOND + 2) * share * tops)]
        for _ in range(_CANDIDATES):
            if not len(flat):
                break
            logs = np.log(flat := np.sort(flat))
            ends = np.searchsorted(logs, logs + 3 * share, "right")
            first = int(np.argmax(ends - np.arange(len(flat))))
            level = float(np.median(flat[first : ends[first]]))
            yield level, max(share * level, step / 2)
            flat = flat[np.abs(flat / level - 1) > 3 * share]


def _stretches(
    heights: Heights, square: Bool[np.ndarray, "time"], side: int, level: float, sd: float
) -> Iterator[_Stretch]:
    """The stretches between crests that go beyond the level, where the crests near it favour clipping."""
    crests = Crests.near(heights, level, sd)
    spans, (nats, shapes) = crests.spans, crests.log_ratios()
    blurred = sd > SHARP * level
    nats[square[spans[:, 0]] & blurred] = 0
    favour = np.append(0, np.cumsum(np.maximum(nats, 0)))
    within = runs(crests.peaks <= level + _BEYOND * sd)
    for first, last in within[np.diff(favour[within])[:, 0] > _LEAST_NATS]:
        # A steady note repeats one crest, which counts once however often it comes, unless it is quite flat.
        alike = np.unique(shapes[first:last], return_inverse=True)[1]
        copies = np.bincount(alike)[alike] ** np.where(nats[first:last] > _FLAT_NATS, 0.5, 1)
        total = float(np.sum(nats[first:last] / copies))
        part = slice(spans[first - 1, 1] if first else 0, spans[last, 0] if last < len(spans) else None)
        if total < _LEAST_NATS or is_square(heights[part] / level, blurred):
            continue
        if not (blurred and flat_below(heights[part], level, sd)):
            changes = int(first > 0) + int(last < len(spans))
            yield _Stretch(side, part, level, sd, total, -_START_NATS - _CHANGE_NATS * changes)
