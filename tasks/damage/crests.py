"""What the shapes of a waveform's crests say of whether they were clipped.

A round crest spends a known share of its time near its top. A clipped one spends more, and that share says how far
beyond the level it would have gone. A synthesiser's square wave is flat by design, and is told by other signs.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.ndimage import maximum_filter1d, minimum_filter1d, uniform_filter1d

from ...audio.clip import runs

Heights = Float[np.ndarray, "time"]
"""Of one side of a waveform, from its mean."""

NEAR_MS = 15.0
TOP, _SHOULDER = 2.5, 10.0  # below a level, in standard deviations of the noise
_OVERSHOOT, _OVERSHOOT_SD = 0.3, 1.2  # a clipped crest's median, as a share of the level, and its log's sd
_ON_NATS, _SHORT_NATS = 0.5, -0.25  # for a crest that ends on the level, and one that ends just short
_ALIKE = 0.2  # crests are of one shape if the logs of their widths and slopes are this near
_FLANK = 16  # samples beside a top
# Where a top begins, and the most samples that a square wave has on the way up, for each on it
_BLURRED, _SHARP = (0.8, 0.08), (0.98, 0.01)
_TWO_VALUED = 0.85  # the share of the time; a sine's is two thirds


class Crests(NamedTuple):
    """Those that come near a level, which is seen through noise of this `sd`."""

    heights: Heights
    level: float
    sd: float
    spans: Int[np.ndarray, "crests 2"]
    peaks: Float[np.ndarray, "crests"]

    @staticmethod
    def near(heights: Heights, level: float, sd: float) -> "Crests":
        spans = runs(heights > level - _SHOULDER * sd)
        return Crests(heights, level, sd, spans, np.maximum.reduceat(heights, spans[:, 0]))

    def log_ratios(self) -> tuple[Float[np.ndarray, "crests"], Int[np.ndarray, "crests"]]:
        """Of each crest's height and shape if the level clips, to those if not. Crests alike share a number."""
        level, sd, line = self.level, self.sd, self.level - TOP * self.sd
        top, whole = self._time_above(line), self._time_above(level - _SHOULDER * sd)
        # The time that a parabola spends above a line goes as the root of its height above that line.
        implied = np.log(sd * ((_SHOULDER - TOP) * top**2 / np.maximum(whole**2 - top**2, 1e-12) + 1e-3))
        surprise = (implied - np.log(_OVERSHOOT * level)) / _OVERSHOOT_SD
        clipped = np.exp(-(surprise**2) / 2) / np.sqrt(2 * np.pi) / _OVERSHOOT_SD + 0.02
        # A natural crest is as high as its shape implies or higher, but a few are flat by chance.
        excess = np.maximum(implied - np.log(np.maximum(self.peaks - line, sd)), 0)
        natural = 0.8 * _logistic(excess, 0.25) + 0.2 * _logistic(excess, 0.9)
        on = np.diff(np.append(0, np.cumsum(self.heights > line))[self.spans])[:, 0]
        shape = (on >= 3) * np.log(0.2 + 0.8 * clipped / natural)  # fewer samples have none
        cells = np.round(np.log(np.stack([whole, (whole - top) / sd * level]) + 1e-9) / _ALIKE).astype(int)
        return np.where(on, (on >= 2) * _ON_NATS + shape, _SHORT_NATS), 1000 * cells[0] + cells[1]

    def _time_above(self, line: float) -> Float[np.ndarray, "crests"]:
        """In samples, with straight lines between them."""
        upper = np.maximum(self.heights[1:], self.heights[:-1])
        steps = np.flatnonzero(upper > line)
        slopes = np.abs(self.heights[steps + 1] - self.heights[steps])
        totals = np.append(0, np.cumsum(np.minimum(1, (upper[steps] - line) / (slopes + 1e-300))))
        return (
            totals[np.searchsorted(steps, self.spans[:, 1])]
            - totals[np.searchsorted(steps, self.spans[:, 0] - 1)]
        )


def _logistic(value: Float[np.ndarray, "crests"], scale: float) -> Float[np.ndarray, "crests"]:
    return 1 / (4 * scale * np.cosh(value / scale / 2) ** 2)


def flat_below(heights: Heights, level: float, sd: float) -> bool:
    """Whether quieter crests are as flat, which makes that the sound's own shape."""

    def flat_at(share: float) -> bool:
        crests = Crests.near(heights, share * level, share * sd)
        on = np.abs(crests.peaks / share - level) < TOP * sd
        return bool(on.sum() >= 4 and crests.log_ratios()[0][on].mean() > _ON_NATS)

    return flat_at(0.85) and flat_at(0.65)


def is_square(heights: Heights, blurred: bool) -> bool:
    """Whether a wave with a level of 1 leaps to its tops, as a synthesiser's does, and hardly climbs to them."""
    lowest, climbing = _BLURRED if blurred else _SHARP
    top = heights > lowest
    near = maximum_filter1d(top, 1 + 2 * _FLANK)
    return bool(np.sum(near & ~top & (heights > 0.2)) < climbing * top.sum())


def two_valued(samples: Float[np.ndarray, "time"], rate: int) -> Bool[np.ndarray, "time"]:
    """Where the wave spends nearly all its time near its highest or its lowest, as a synthesiser's square wave does."""
    size = 1 + 2 * round(NEAR_MS * rate / 1000)
    high, low = maximum_filter1d(samples, size), minimum_filter1d(samples, size)
    share = uniform_filter1d(1.0 * (np.abs(2 * samples - high - low) > (high - low) / 2), size)
    return maximum_filter1d(share > _TWO_VALUED, 2 * size)
