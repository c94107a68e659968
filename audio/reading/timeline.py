"""Where a decoder's frames lie in time, and so what was lost between them."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.ndimage import median_filter, minimum_filter1d

_WINDOW = 25  # frames, within which a timestamp that merely came late is back in step
_LEAST_SECONDS = 0.002
_OVERLAP_SECONDS = 0.1  # by which an edit may set timestamps back


class Timeline(NamedTuple):
    """`holes` has the seconds that are missing before each frame. `returns` tells whether time ever ran back."""

    holes: Float[np.ndarray, "frames"]
    returns: bool


def of(stamps: Float[np.ndarray, "frames"], lengths: Float[np.ndarray, "frames"], tick: float) -> Timeline:
    """From each frame's timestamp, or NaN, and its length, and the timestamps' resolution. All are in seconds.

    A live recorder's timestamps jitter and drift. A hole is a jump that is larger than the jitter, and lasts.
    """
    holes, stamped = np.zeros(len(stamps)), np.flatnonzero(np.isfinite(stamps))
    if len(stamped) < 2:
        return Timeline(holes, False)
    lead = median_filter((stamps - np.cumsum(lengths) + lengths)[stamped], 3, mode="nearest")
    floor = minimum_filter1d(lead, _WINDOW, mode="nearest", origin=-(_WINDOW // 2))
    jumps, jitter = np.diff(floor), np.quantile(np.minimum(lead - floor, _OVERLAP_SECONDS), 0.9)
    holes[stamped[1:]] = jumps * (jumps > _LEAST_SECONDS + 2 * (tick + jitter))
    return Timeline(in_whole_frames(holes, lengths, tick), bool(jumps.min() < -_OVERLAP_SECONDS))


def in_whole_frames(holes: Any, lengths: Float[np.ndarray, "frames"], tick: float) -> Any:
    """Timestamps are often rounded to the millisecond, while whole frames are lost."""
    frame = np.median(lengths)
    whole = np.round(holes / frame) * frame
    return np.where(abs(holes - whole) <= tick, whole, holes)
