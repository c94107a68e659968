"""Filling all the gaps of one channel, each from its surroundings.

A model's weight is inversely proportional to the square of its mean squared error in two hidden trials beside the
gap, and to the variance that it claims in the gap. Its variance is scaled by the mean ratio of its actual to its
claimed squared error, with a prior that counts as a third trial, in which it was right.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ...audio import Clip, InputError, limits
from ...audio.clip import runs
from ...inference import Signal
from ...inference.kernels.autoregression import Damaged, Fill, WindowFitter
from ...inference.progress import bar
from ...models import LocalGTF
from ...models.features.recording import MIN_SAMPLES
from . import gaps, local_bands, texture
from .windows import groups

Filler = Callable[[list[Damaged]], Iterator[Signal]]


class Alone(NamedTuple):
    """One model for every gap. If there is a `judge`, it fills the hidden stretches that calibrate the spread."""

    fill: Filler
    judge: Filler | None


def filled(
    fitter: WindowFitter, channel: Damaged, seed: int, progress: bool | None, alone: Alone | None = None
) -> Signal:
    offset, scale = channel.level  # what a gap gets if too little around it was observed
    mean, sd = np.where(channel.missing, offset, channel.samples), channel.missing * scale
    mixed: list[slice] = []
    single: list[slice] = []
    for gap in groups(channel.missing, channel.count(local_bands.SPAN_MS)):
        if gap.stop - gap.start > limits.GAP_SECONDS * channel.rate:
            continue
        window = _window(channel, gap)[0]
        if local_bands.can_fit(window):
            (mixed if alone is None and _is_short(channel, gap) else single).append(gap)
        elif len(near := window.samples[~window.missing]) >= MIN_SAMPLES:
            mean[gap], sd[gap] = near[0], 0.0

    own = []
    with bar("filling gaps", len(mixed) + len(single), progress) as advance:

        def place(gap: slice, centre: np.ndarray, spread: np.ndarray) -> None:
            at = channel.missing[gap]
            mean[gap][at], sd[gap][at] = centre[at], spread[at]
            advance(1)

        for gap, fill in zip(mixed, gaps.weighed(fitter, channel, mixed, seed), strict=True):
            place(gap, fill.mean, np.sqrt(fill.variance))
        alone = alone or Alone(partial(local_bands.signals, LocalGTF(), seed=seed), None)
        for gap, (signal, inner) in zip(single, _by_one(channel, single, alone), strict=True):
            place(gap, signal.mean[inner], signal.sd[inner])
            own.append((gap, inner, signal))
    return Signal(mean, sd, channel.rate, partial(_draws, fitter, mean, sd, channel.rate, own))


def _window(channel: Damaged, part: slice, hide: bool = False) -> tuple[Damaged, slice]:
    return gaps.hiding(channel, part, local_bands.CONTEXT_MS, hide)


def _is_short(channel: Damaged, gap: slice) -> bool:
    return gap.stop - gap.start <= channel.count(gaps.LONGEST_MS)


def _by_one(channel: Damaged, parts: list[slice], alone: Alone) -> Iterator[tuple[Signal, slice]]:
    cut = [_window(channel, gap) for gap in parts]
    signals = list(alone.fill([window for window, _ in cut]))
    for gap, (_, inner), signal in zip(parts, cut, signals, strict=True):
        if alone.judge is None or not _is_short(channel, gap):
            yield signal, inner
            continue
        trials = gaps.trials(channel, gap)
        hidden = [_window(channel, part, hide=True) for part in trials]
        tried = zip(alone.judge([window for window, _ in hidden]), hidden, strict=True)
        fills = [Fill(one.mean, one.sd**2).cut(at) for one, (_, at) in tried]
        yield signal.widened(gaps.judged(channel, trials, fills)[1] ** 0.5), inner


def _draws(
    fitter: WindowFitter,
    mean: Float[np.ndarray, "time"],
    sd: Float[np.ndarray, "time"],
    rate: int,
    own: list[tuple[slice, slice, Signal]],
    count: int,
    seed: int,
) -> Float[np.ndarray, "count time"]:
    """A gap that one model filled has that model's draws."""
    generator, rest = np.random.default_rng([seed, 1]), sd.copy()
    for gap, _, _ in own:
        rest[gap] = 0.0
    found = texture.draws(fitter, mean, rest, rate, count, seed)
    for gap, inner, signal in own:
        errors = signal.draws(count, int(generator.integers(2**32))) - signal.mean
        found[:, gap] += (sd[gap] > 0) * errors[:, inner]
    return found


def check_gaps(clip: Clip, listed: Any = ()) -> list[slice]:
    """The clip's gaps that are too long to fill. To have `listed` such a gap is an error."""
    spans = runs(~clip.mask) / clip.rate
    limits.at_most("gaps", len(spans), limits.GAPS, "Cut the recording into parts.")
    for start, end in np.reshape(listed, (-1, 2)):
        if end - start > limits.GAP_SECONDS:
            raise InputError(
                f"The gap at {start:g} s lasts {end - start:g} s, and the limit is "
                f"{limits.GAP_SECONDS:g} s. Check that the gaps are in seconds, and mark what is missing."
            )
    if len(long := spans[np.diff(spans)[:, 0] > limits.GAP_SECONDS]):
        warnings.warn(
            f"{len(long)} gap(s), the first at {long[0, 0]:g} s, last over {limits.GAP_SECONDS} s. Nothing can be said "
            "of them, so they stay silent, with error bars as wide as the sound is loud.",
            stacklevel=4,
        )
    return [slice(*edges) for edges in np.round(long * clip.rate).astype(int)]
