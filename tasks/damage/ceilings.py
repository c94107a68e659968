"""Finding the levels at which a recording was clipped, which may change, and may be seen through noise.

A sample is recorded as min(x, level) plus noise, be that dither, a codec's error or the ripple of resampling.
The evidence comes from the crests that reach a level. A round crest spends a known share of its time near its top.
A clipped one spends more, and that share says how far beyond the level it would have gone.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.ndimage import maximum_filter1d, minimum_filter1d, uniform_filter1d
from scipy.stats import logistic, norm

from ...audio.clip import runs

Heights = Float[np.ndarray, "time"]

_NOISES = np.array([1e-6, 1e-4, 4e-4, 1.2e-3, 3e-3, 6e-3, 0.01, 0.016, 0.025])  # shares of the level
_TOP, _SHOULDER, _BEYOND = 2.5, 10.0, 8.0  # from the level, in standard deviations of the noise
_CANDIDATES = 8  # levels, for each noise
_NEAR_MS = 15.0
_OVERSHOOT, _OVERSHOOT_SD = (
    0.3,
    1.2,
)  # the median of a clipped crest's, as a share of the level, and the sd of its log
_ON_NATS, _SHORT_NATS = 0.5, -0.25
_ALIKE = 0.2
_FLANK, _CLIMBING = 16, 0.08  # samples beside a top; how many of those are on the way up, for each on it
_TWO_VALUED = 0.85  # the share of the time; a sine's is two thirds
SHARP = 1e-3  # a plateau whose noise is a smaller share of its level is made by no instrument, and by no soft curve
_LEAST_NATS = 3.0
_START_NATS, _CHANGE_NATS = 11.0, 8.0  # the prior against any clipping, and against a change of level


class Ceilings(NamedTuple):
    """At each sample, the level that its side of the waveform was cut at, and the noise through which it is seen."""

    sides: Int[
        np.ndarray, "time"
    ]  # 1 or −1 where a sample lies on an upper or a lower level, and otherwise 0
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


def find_ceilings(samples: Float[np.ndarray, "time"], rate: int) -> Ceilings:
    """Of rival accounts of a crest, the likeliest wins."""
    centre, square = float(np.mean(samples)), two_valued(samples, rate)
    found = Ceilings(np.zeros(len(samples), np.int8), np.zeros(len(samples)), np.zeros(len(samples)))
    stretches = [
        one
        for side in (1, -1)
        for level, sd in _proposals(side * (samples - centre), rate)
        for one in _stretches(side * (samples - centre), square, side, level, sd)
    ]
    sure = [one for one in stretches if one.nats + one.prior_nats + _support(one, stretches, centre) > 0]
    settled = {
        side: np.full(len(samples), np.inf) for side in (1, -1)
    }  # the level that a likelier account gave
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
    return apart < _TOP * other.sd and one.sd < 3 * other.sd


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
    on = side * (samples - level) > -_TOP * sd
    inner = samples[minimum_filter1d(on, 3)]
    if len(inner):
        level = float(np.median(inner))
        over = np.append(
            inner, samples[on & (side * (samples - level) > 0)]
        )  # a filter rings most at the corners
        sd = float(np.sqrt(np.mean((over - level) ** 2))) if np.mean(inner == level) < 0.9 else 0.0
        on = side * (samples - level) >= -_TOP * sd
    on &= free & (sides == 0)
    sides[on], levels[on], noise_sd[on] = side, level, sd


def two_valued(samples: Float[np.ndarray, "time"], rate: int) -> Bool[np.ndarray, "time"]:
    """Where the wave spends nearly all its time near its highest or its lowest, as a synthesiser's square wave does."""
    size = 1 + 2 * round(_NEAR_MS * rate / 1000)
    high, low = maximum_filter1d(samples, size), minimum_filter1d(samples, size)
    share = uniform_filter1d(1.0 * (np.abs(2 * samples - high - low) > (high - low) / 2), size)
    return maximum_filter1d(share > _TWO_VALUED, 2 * size)


def _proposals(heights: Heights, rate: int) -> Iterator[tuple[float, float]]:
    """Levels, each with a noise, on which many samples lie flat with nothing much higher nearby."""
    step, near = quantum(heights), maximum_filter1d(heights, 1 + 2 * round(_NEAR_MS * rate / 1000))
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
    crests = runs(heights > level - _SHOULDER * sd)
    peaks = np.maximum.reduceat(heights, crests[:, 0])
    nats, shapes = _log_ratios(heights, crests, peaks, level, sd)
    nats[square[crests[:, 0]] & (sd > SHARP * level)] = 0
    favour = np.append(0, np.cumsum(np.maximum(nats, 0)))
    within = runs(peaks <= level + _BEYOND * sd)
    for first, last in within[np.diff(favour[within])[:, 0] > _LEAST_NATS]:
        # A steady note repeats one crest, which counts once however often it comes.
        alike = np.unique(shapes[first:last], return_inverse=True)[1]
        if (total := np.sum(nats[first:last] / np.bincount(alike)[alike])) > _LEAST_NATS:
            part = slice(
                crests[first - 1, 1] if first else 0, crests[last, 0] if last < len(crests) else None
            )
            if _is_square(heights[part] / level) or (
                sd > SHARP * level and _flat_below(heights[part], level, sd)
            ):
                continue
            changes = int(first > 0) + int(last < len(crests))
            yield _Stretch(side, part, level, sd, float(total), -_START_NATS - _CHANGE_NATS * changes)


def _is_square(heights: Heights) -> bool:
    """Whether a wave with a level of 1 leaps to its flat tops, as a synthesiser's does, and never climbs to them."""
    top = heights > 0.8
    near = maximum_filter1d(top, 1 + 2 * _FLANK)
    return bool(np.sum(near & ~top & (heights > 0.2)) < _CLIMBING * top.sum())


def _flat_below(heights: Heights, level: float, sd: float) -> bool:
    """Whether quieter crests are as flat, which makes that the sound's own shape."""

    def flat_at(share: float) -> bool:
        crests = runs(heights > share * (level - _SHOULDER * sd))
        peaks = np.maximum.reduceat(heights, crests[:, 0])
        nats = _log_ratios(heights, crests, peaks, share * level, share * sd)[0]
        on = np.abs(peaks / share - level) < _TOP * sd
        return bool(on.sum() >= 4 and nats[on].mean() > _ON_NATS)

    return flat_at(0.85) and flat_at(0.65)


def _log_ratios(
    heights: Heights,
    crests: Int[np.ndarray, "crests 2"],
    peaks: Float[np.ndarray, "crests"],
    level: float,
    sd: float,
) -> tuple[Float[np.ndarray, "crests"], Int[np.ndarray, "crests"]]:
    """Of each crest's height and shape if the level clips, to those if not. Crests that are alike share a number."""
    line = level - _TOP * sd
    on = np.append(0, np.cumsum(heights > line))
    top, whole = (_time_above(heights, crests, one) for one in (line, level - _SHOULDER * sd))
    # The time that a parabola spends above a line goes as the root of its height above that line.
    implied = np.log((_SHOULDER - _TOP) * sd * top**2 / np.maximum(whole**2 - top**2, 1e-12) + 1e-3 * sd)
    clipped = norm.pdf(implied, np.log(_OVERSHOOT * level), _OVERSHOOT_SD) + 0.02
    excess = np.maximum(implied - np.log(np.maximum(peaks - line, sd)), 0)  # a pointed crest is natural too
    natural = 0.8 * logistic.pdf(excess, 0, 0.25) + 0.2 * logistic.pdf(excess, 0, 0.9)
    shaped = on[crests[:, 1]] - on[crests[:, 0]] >= 3  # fewer samples have no shape
    nats = np.where(peaks > line, _ON_NATS + shaped * np.log(0.2 + 0.8 * clipped / natural), _SHORT_NATS)
    nats *= (peaks <= line) | (on[crests[:, 1]] - on[crests[:, 0]] >= 2)
    cells = np.round(np.log(np.stack([whole, (whole - top) / sd * level]) + 1e-9) / _ALIKE).astype(int)
    return nats, 1000 * cells[0] + cells[1]


def _time_above(
    heights: Heights, crests: Int[np.ndarray, "crests 2"], line: float
) -> Float[np.ndarray, "crests"]:
    """In samples, with straight lines between them."""
    steps = np.flatnonzero(np.maximum(heights[1:], heights[:-1]) > line)
    upper = np.maximum(heights[steps], heights[steps + 1])
    shares = np.minimum(1, (upper - line) / (np.abs(heights[steps + 1] - heights[steps]) + 1e-300))
    totals = np.append(0, np.cumsum(shares))
    return totals[np.searchsorted(steps, crests[:, 1])] - totals[np.searchsorted(steps, crests[:, 0] - 1)]
