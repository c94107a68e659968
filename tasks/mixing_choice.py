"""What `separate` chooses for itself: the number of sources, panning or a room, and the window for a room."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Complex, Float

from ..audio import STFT, Clip, resample, stft
from ..inference.kernels.local_gaussian.clustering import HIGHEST_HZ, Clusters, cluster
from ..inference.kernels.local_gaussian.pan_start import check_diverse, find_pan, pan_prominences
from ..inference.kernels.local_gaussian.room_start import delay_gains, loudest_pair, room_clusters
from . import pieces

MOST_COUNTED = 6
_HIDDEN = 0.2
_MARGIN, _MARGIN_SHARE = 0.05, 0.04  # panning's head start: nats a bin, and a share of its own score
_LEAST_GAIN, _LEAST_PROMINENCE = 0.02, 0.06  # of a further delay, and of a further angle
_WINDOWS_S, _FEWEST_FRAMES = (0.128, 0.256), 150
_WINDOW_MARGIN = 0.25  # the shorter window's head start, in nats a bin


def count_sources(clip: Clip) -> int:
    """How many delays stand out between the channels; or if only one does, how many ratios of level."""
    pair = _excerpt(Clip(loudest_pair(clip.samples), clip.rate), 20.0)
    mixture = _spectra(pair, 0.064).values
    check_diverse(mixture, 2)
    if (delays := int(np.cumprod(delay_gains(pair, MOST_COUNTED) > _LEAST_GAIN).sum())) > 1:
        return delays
    prominences = pan_prominences(mixture)
    return int(np.clip(np.sum(prominences > _LEAST_PROMINENCE), 1, MOST_COUNTED))


def held_out_scores(clip: Clip, count: int, seed: int) -> dict[str, float]:
    """The mean log density of a hidden bin's direction, over a uniform one, under each kind of stereo mixing."""
    transform = _spectra(_excerpt(clip, 5.0), 0.064)
    mixture, hz = transform.values, transform.frequencies
    seen = _seen(mixture, seed)
    pan = find_pan(mixture * seen, count).pan
    along = np.tensordot(np.column_stack([np.cos(np.radians(pan)), np.sin(np.radians(pan))]), mixture, 1)
    guess = 30 * abs(along) ** 2 / (np.sum(abs(mixture) ** 2, axis=0) + 1e-30)
    return {
        "panned": _score(cluster(mixture, hz, [guess], seen, pan), hz, seen),
        "full rank": _score(room_clusters(transform, count, seen), hz, seen),
    }


def in_a_room(scores: dict[str, float]) -> bool:
    """Free covariances gain a little even on panned sources, since they bend towards bins that hold two."""
    return scores["full rank"] > _MARGIN + (1 + _MARGIN_SHARE) * scores["panned"]


def room_window(clip: Clip, count: int, seed: int) -> float:
    """By the same score. A longer window holds more of the echoes, but leaves fewer frames to learn from.

    It also mixes more sources in a bin, which the score hardly sees. So it must win by a margin.
    """

    def score(window_s: float) -> float:
        transform = _spectra(_excerpt(clip, 20.0), window_s)
        seen = _seen(transform.values, seed)
        return _score(room_clusters(transform, count, seen), transform.frequencies, seen)

    short, long = _WINDOWS_S
    enough = 2 * clip.duration / long >= _FEWEST_FRAMES
    return long if enough and score(long) > score(short) + _WINDOW_MARGIN else short


def _excerpt(clip: Clip, seconds: float) -> Clip:
    clip = pieces.excerpt(clip, seconds, 5)
    return pieces.padded(resample(clip, min(clip.rate, round(2 * HIGHEST_HZ))))


def _spectra(clip: Clip, window_s: float) -> STFT:
    hop = max(2, round(window_s * clip.rate / 2))
    transform = stft(clip, 2 * hop, hop, "sine")
    return replace(transform, values=transform.values / transform.values.std())


def _seen(
    mixture: Complex[np.ndarray, "channels frequency frames"], seed: int
) -> Bool[np.ndarray, "frequency frames"]:
    return np.random.default_rng(seed).random(mixture.shape[1:]) > _HIDDEN


def _score(
    found: Clusters, hz: Float[np.ndarray, "frequency"], seen: Bool[np.ndarray, "frequency frames"]
) -> float:
    weight = np.asarray(found.heard) * ~seen / (hz[:, None] + 500)  # as finely as hearing resolves
    return float(np.sum(weight * np.asarray(found.density)) / (weight.sum() + 1e-30))
