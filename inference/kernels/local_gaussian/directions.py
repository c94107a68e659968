"""How well each kind of mixing predicts the directions of hidden bins, if every bin holds one source."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from ....audio import STFT, Clip, stft
from .clustering import Clusters, cluster
from .pan_start import check_diverse, find_pan, pan_prominences
from .room_start import delay_gains, room_clusters

_HIDDEN = 0.2
_LEAST_GAIN, _LEAST_PROMINENCE = 0.02, 0.06  # of a further delay, and of a further angle


def count_places(pair: Clip, most: int) -> int:
    """How many delays stand out between two channels; or if only one does, how many ratios of level."""
    mixture = _spectra(pair, 0.064).values
    check_diverse(mixture, 2)
    if (delays := int(np.cumprod(delay_gains(pair, most) > _LEAST_GAIN).sum())) > 1:
        return delays
    return int(np.clip(np.sum(pan_prominences(mixture) > _LEAST_PROMINENCE), 1, most))


def direction_score(clip: Clip, count: int, window_s: float, full_rank: bool, seed: int) -> float:
    """The mean log density of a hidden bin's direction, over a uniform one."""
    transform = _spectra(clip, window_s)
    mixture, hz = transform.values, transform.frequencies
    seen = np.random.default_rng(seed).random(mixture.shape[1:]) > _HIDDEN
    if full_rank:
        return _score(room_clusters(transform, count, seen), hz, seen)
    pan = find_pan(mixture * seen, count).pan
    along = np.tensordot(np.column_stack([np.cos(np.radians(pan)), np.sin(np.radians(pan))]), mixture, 1)
    guess = 30 * abs(along) ** 2 / (np.sum(abs(mixture) ** 2, axis=0) + 1e-30)
    return _score(cluster(mixture, hz, [guess], seen, pan), hz, seen)


def _spectra(clip: Clip, window_s: float) -> STFT:
    hop = max(2, round(window_s * clip.rate / 2))
    transform = stft(clip, 2 * hop, hop, "sine")
    return replace(transform, values=transform.values / transform.values.std())


def _score(
    found: Clusters, hz: Float[np.ndarray, "frequency"], seen: Bool[np.ndarray, "frequency frames"]
) -> float:
    weight = np.asarray(found.heard) * ~seen / (hz[:, None] + 500)  # as finely as hearing resolves
    return float(np.sum(weight * np.asarray(found.density)) / (weight.sum() + 1e-30))
