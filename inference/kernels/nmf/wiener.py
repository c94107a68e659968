"""A posterior over Wiener filters, and the signal that it gives for each channel of a recording."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.ndimage import uniform_filter1d

from ....models.features.frames import Frames
from ...results.signal import Signal
from . import framewise

Grid = Float[np.ndarray, "frequency frames"]
FADE = 32  # frames


class Wiener(NamedTuple):
    """Posterior means in each bin. Variances are in units of `frames.level`."""

    frames: Frames
    gain: Grid
    spread: Grid  # the signal's variance given the parameters: gain times noise
    gain_variance: Grid
    sampler: Callable[[int, np.random.Generator], Iterator[tuple[Grid, Grid]]]  # draws of gain and spread

    def signal(self, channel: Frames, added_variance: Grid | float = 0.0) -> Signal:
        """The filter applied to one of the channels that `frames` pools."""
        channel = replace(channel, level=self.frames.level)
        # Where a gain of g errs, a share g of the error is noise let through, and the rest is signal lost.
        of_signal, of_noise = (self._share(channel, part) for part in (self.gain, 1 - self.gain))
        scale = self.gain * of_noise + (1 - self.gain) * of_signal
        # Of silence and fades nothing is known. They are kept, and might be all noise.
        extra = np.where(self.frames.observed, of_signal * added_variance, channel.power)
        scale, extra = scale.astype(np.float32), extra.astype(np.float32)  # the draws keep these
        variance = np.mean(scale * self.spread + self.gain_variance * channel.power + extra, axis=0)
        sd = np.sqrt(framewise.sample_variance(channel, variance))
        channel = replace(channel)  # without its cached power
        draws = partial(_draws, self.sampler, channel, scale, extra)
        return Signal(framewise.filtered(channel, self.gain), sd, channel.transform.rate, draws)

    def _share(self, channel: Frames, gain: Grid) -> Float[np.ndarray, "frequency 1"]:
        own, pooled = (
            uniform_filter1d(np.sum(gain**2 * one.power, axis=1, keepdims=True), 5, axis=0).clip(1e-30)
            for one in (channel, self.frames)
        )
        return own / pooled


class Blend:
    """An average over overlapping pieces, each of which fades in and out. It is zero where there is none."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._total, self._weight = np.zeros(shape, np.float32), np.zeros(shape[-1], np.float32)

    def add(self, part: slice | Int[np.ndarray, "frames"], values: Grid) -> None:
        """Any frames of `values` beyond the part's are padding."""
        place = np.arange(len(self._weight[part])) + 0.5
        fade = np.minimum(1, np.minimum(place, place[::-1]) / FADE)
        self._total[:, part] += fade * values[:, : len(fade)]
        self._weight[part] += fade

    @property
    def mean(self) -> Grid:
        return self._total / np.maximum(self._weight, 1e-30)


def _draws(
    sampler: Callable[[int, np.random.Generator], Iterator[tuple[Grid, Grid]]],
    channel: Frames,
    scale: Grid,
    extra: Grid,
    count: int,
    seed: int,
) -> Float[np.ndarray, "count time"]:
    generator = np.random.default_rng(seed)
    return np.stack(
        [
            framewise.filtered_draw(channel, gain, scale * spread + extra, generator)
            for gain, spread in sampler(count, generator)
        ]
    )
