"""What `separate` chooses for itself: the number of sources, panning or a room, and the window for a room.

Fitting the whole model for every alternative would be slower than real time. So these choices come from a lighter
model, in which each bin holds one source and only its direction counts. That model's *held-out score* is the mean
log density that it gives to the directions in a hidden fifth of the bins.
"""

from ...audio import Clip, resample
from ...inference.kernels.local_gaussian import HIGHEST_HZ, count_places, direction_score, loudest_pair
from .. import pieces
from ..pieces import Recording

MOST_COUNTED = 6
_MARGIN, _MARGIN_SHARE = 0.05, 0.04  # panning's head start: nats a bin, and a share of its own score
_WINDOWS_S, _FEWEST_FRAMES = (0.128, 0.256), 150
_WINDOW_MARGIN = 0.25  # the shorter window's head start, in nats a bin


def count_sources(clip: Recording) -> int:
    sample = _excerpt(clip, 20.0)
    return count_places(Clip(loudest_pair(sample.samples), sample.rate), MOST_COUNTED)


def held_out_scores(clip: Recording, count: int, seed: int) -> dict[str, float]:
    """Of each kind of stereo mixing."""
    sample = _excerpt(clip, 5.0)
    return {
        kind: direction_score(sample, count, 0.064, kind != "panned", seed)
        for kind in ("panned", "full rank")
    }


def in_a_room(scores: dict[str, float]) -> bool:
    """Free covariances gain a little even on panned sources, since they bend towards bins that hold two."""
    return scores["full rank"] > _MARGIN + (1 + _MARGIN_SHARE) * scores["panned"]


def room_window(clip: Recording, count: int, seed: int) -> float:
    """By the same score. A longer window holds more of the echoes, but leaves fewer frames to learn from.

    It also mixes more sources in a bin, which the score hardly sees. So it must win by a margin.
    """

    def score(window_s: float) -> float:
        return direction_score(_excerpt(clip, 20.0), count, window_s, True, seed)

    short, long = _WINDOWS_S
    enough = 2 * clip.duration / long >= _FEWEST_FRAMES
    return long if enough and score(long) > score(short) + _WINDOW_MARGIN else short


def _excerpt(clip: Recording, seconds: float) -> Clip:
    sample = pieces.excerpt(clip, seconds, 5)
    return pieces.padded(resample(sample, min(clip.rate, round(2 * HIGHEST_HZ))))
