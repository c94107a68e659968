"""What lies round each bin of three seconds of spectrogram, as the input of `LearnedSpeech`'s network.

A bin's own power is left out, so that the network gives a prior and Bayes' rule takes the bin in. It enters only
the averages over all three seconds, which set the scale.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.ndimage import uniform_filter1d

OVERLAP = 3  # hops in a window, which so lasts 48 ms
FRAMES, BINS, BANDS = 192, 385, 48  # the bins reach 8 kHz
_FLOOR = 1e-8  # of the mean power
_NATS = 3.0  # the unit of log power
_PATCH = np.array(
    [(bin_, frame) for bin_ in range(-3, 4) for frame in range(-2, 3) if bin_ or frame]
    + [(side * bin_, 0) for bin_ in range(4, 11) for side in (-1, 1)]
    + [(0, side * frame) for frame in (3, 4) for side in (-1, 1)]
)
_REACH, _SPAN = np.abs(_PATCH).max(axis=0)
_MEMORIES = (5.0, 25.0)  # frames
_PITCH_BINS, _HARMONIC_BINS = np.geomspace(3.0, 22.0, 96), 192
FEATURES = len(_PATCH) + 2 * len(_MEMORIES) + 2 + 12


class Inputs(NamedTuple):
    """For some of the bins, in every frame."""

    bands: Float[np.ndarray, "frames twice_bands"]  # the whole spectrum, coarsely
    place: Float[np.ndarray, "bins bands"]  # where each bin lies among those bands
    features: Float[np.ndarray, "features bins frames"]
    reference: Float[np.ndarray, "bins frames"]  # the log variance from which the network's outputs count


class Surroundings:
    """Of a power spectrogram of `FRAMES` frames. `noise` is the spectrum of a sample, or `known` white noise."""

    def __init__(
        self,
        power: Float[np.ndarray, "frequency frames"],
        noise: Float[np.ndarray, "#frequency"] | None = None,
        known: bool = False,
    ) -> None:
        self.level = float(power[:BINS].mean()) + 1e-30
        lacking = max(0, BINS - len(power))
        relative = np.pad((power / self.level).astype(np.float32), ((0, lacking), (0, 0))) + _FLOOR
        logs = np.log(relative)
        self.typical = logs.mean(axis=1)
        heights = logs - self.typical[:, None]
        self.heights = np.pad(np.maximum(heights, -5), ((_REACH, _REACH), (_SPAN, _SPAN)), "constant")
        # The harmonic mean of the smoothed power lies near its quietest moments.
        quiet = -np.log(np.mean(1 / (relative @ _memory(4.0, 0)), axis=1))
        told = np.zeros(len(relative))
        if noise is not None:
            given = np.pad(np.broadcast_to(noise / self.level, len(power)), (0, lacking))
            told = np.clip(np.log(given + _FLOOR) - self.typical, -9, 3)
        around = np.pad(self.typical, 4, "edge")
        self.steady = np.stack(
            [
                self.typical / 2 + 2,
                quiet - self.typical,
                np.log(relative.mean(axis=1)) - self.typical,
                *(np.roll(around, step)[4:-4] - self.typical for step in (-4, -2, -1, 1, 2, 4)),
                told,
                np.full(len(told), _NATS * (noise is not None)),
                np.full(len(told), _NATS * known),
            ]
        )
        self.comb = _comb(logs[:_HARMONIC_BINS] - quiet[:_HARMONIC_BINS, None])
        weights = _places(np.arange(BINS)).T
        bands = np.log(weights / weights.sum(axis=1, keepdims=True) @ relative[:BINS])
        self.bands = np.vstack([bands / 2 + 1.5, bands - bands.mean(axis=1, keepdims=True)]).T / _NATS

    def of(self, bins: Int[np.ndarray, "bins"]) -> Inputs:
        features = np.empty((FEATURES, len(bins), FRAMES), np.float32)
        rows = iter(features)
        for (up, later), row in zip(_PATCH + np.array([_REACH, _SPAN]), rows, strict=False):
            row[:] = self.heights[bins + up, later : later + FRAMES]
        own = self.heights[bins + _REACH, _SPAN:-_SPAN]
        for memory in _MEMORIES:
            next(rows)[:], next(rows)[:] = own @ _memory(memory, 1), own @ _memory(memory, -1)
        comb = np.pad(self.comb[np.minimum(bins, _HARMONIC_BINS)], ((0, 0), (1, 1)))
        next(rows)[:], next(rows)[:] = comb[:, :-2], comb[:, 2:]
        features[-len(self.steady) :] = self.steady[:, bins, None]
        nearest = features[: len(_PATCH)][np.abs(_PATCH).sum(axis=1) == 1]
        reference = np.log(np.exp(nearest).mean(axis=0)) + self.typical[bins, None] + np.log(self.level)
        return Inputs(self.bands, _places(bins), features / _NATS, reference.astype(np.float32))


def _places(bins: Int[np.ndarray, "bins"]) -> Float[np.ndarray, "bins bands"]:
    """Triangles, evenly spaced in pitch. Bins above 7 kHz are treated as if they lay there."""
    scale = np.log1p(np.minimum(bins, 336) / 14) / np.log1p(336 / 14) * (BANDS - 1)
    return np.maximum(1 - np.abs(scale[:, None] - np.arange(BANDS)), 0).astype(np.float32)


@cache
def _memory(frames: float, side: int) -> Float[np.ndarray, "frames frames"]:
    """Exponential averages of the frames before each (a side of 1), after it (−1), or all round it (0)."""
    lag = np.arange(FRAMES) - np.arange(FRAMES)[:, None]
    weights = np.exp(-np.minimum(np.abs(lag) / frames, 30)) * (side * lag > 0 if side else 1)
    return (weights / np.maximum(weights.sum(axis=0), 1e-9)).astype(np.float32)


def _comb(excess: Float[np.ndarray, "bins frames"]) -> Float[np.ndarray, "bins_and_one frames"]:
    """Where each frame's harmonics should lie, from its strongest periodicities in frequency. The last row is 0."""
    peaks = np.maximum(excess, 0)
    strength = np.maximum(_ripples().T @ (peaks - uniform_filter1d(peaks, 19, axis=0)), 0) / 20
    squares = strength**2
    return np.pad(3 * _ripples() @ (squares / (1 + squares.sum(axis=0))), ((0, 1), (0, 0)))


@cache
def _ripples() -> Float[np.ndarray, "bins pitches"]:
    bins = np.arange(_HARMONIC_BINS)[:, None]
    return (np.cos(2 * np.pi * bins / _PITCH_BINS) / (1 + (bins / 96) ** 2)).astype(np.float32)
