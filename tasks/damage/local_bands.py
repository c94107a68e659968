"""Filling short windows by `LocalGTF`."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy  # its submodules load on first use, and scipy.signal is slow
from scipy.ndimage import maximum_filter1d

from ...audio import Clip
from ...inference import Signal
from ...inference.kernels.autoregression import Damaged, Fill
from ...inference.kernels.subbands import short_chain_signals, suits_short_chains
from ...models import LocalGTF
from ...models.features.recording import MIN_SAMPLES, Analysed

CONTEXT_MS = 32.0
SPAN_MS = 20.0  # gaps within this span are filled together
_LOW_RATE, _LOW_MODEL = 5300, LocalGTF(12)


def signals(
    model: LocalGTF,
    windows: list[Damaged],
    seed: int,
    by_fit: Callable[[Clip], Signal] | None = None,
    quick: bool = True,
) -> Iterator[Signal]:
    """By short chains, or `by_fit` if they are not wanted or an edit rules them out. Each may outlast its window."""
    clips = [_clip(one) for one in windows if can_fit(one)]
    padded = [_padded(model, clip) for clip in clips if quick]
    if by_fit is None or (padded and suits_short_chains(model, padded[0])):
        found = short_chain_signals(model, padded, seed)
    else:
        found = map(by_fit, clips)
    for one in windows:
        yield (
            next(found) if can_fit(one) else Signal.certain(np.full(len(one.samples), one.level[0]), one.rate)
        )


def can_fit(window: Damaged) -> bool:
    return np.sum(~window.missing) >= MIN_SAMPLES and bool(np.ptp(window.samples[~window.missing]))


def _clip(window: Damaged) -> Clip:
    return Clip(window.samples, window.rate, ~window.missing)


def _padded(model: LocalGTF, clip: Clip) -> Clip:
    """Windows are padded with missing samples to a few sizes, so that few are compiled."""
    least = 2 * round(CONTEXT_MS / 1000 * clip.rate) + round(SPAN_MS / 1000 * clip.rate) + 2
    padding = (0, least * 2 ** max(0, int(np.ceil(np.log2(len(clip) / least)))) - len(clip))
    padded = Clip(np.pad(clip.samples, padding), clip.rate, np.pad(clip.mask, padding))
    return Analysed.of(padded, model.analyse(clip)[1])


def refilled(windows: list[Damaged], rough: list[bool], rate: int, seed: int) -> Iterator[Fill | None]:
    """Windows whose gaps hold a first fill, with its band below about 2.5 kHz filled anew.

    Only there do harmonics keep their phase across a gap, and a low rate makes the fit several times as fast.
    A `rough` window gets a shorter chain. One that is silent, or nearly all missing, gets None.
    """
    factor = max(1, rate // _LOW_RATE)
    lows = [
        Damaged(
            scipy.signal.resample_poly(one.samples, 1, factor, padtype="mean"),
            maximum_filter1d(one.missing, factor)[::factor],
            one.sides[::factor],
            one.rate // factor,
        )
        for one in windows
    ]
    usable = [
        at for at, low in enumerate(lows) if can_fit(low) and can_fit(windows[at]) and low.missing.any()
    ]
    clips = [_padded(_LOW_MODEL, _clip(lows[at])) for at in usable]
    found = short_chain_signals(
        _LOW_MODEL, clips, seed, [index for index, at in enumerate(usable) if rough[at]]
    )
    for at, (window, low) in enumerate(zip(windows, lows, strict=True)):
        if at not in usable:
            yield None
            continue
        signal, count, times = next(found), len(low.samples), np.arange(len(window.samples))
        change = low.missing * (signal.mean[:count] - low.samples)
        mean = window.samples + scipy.signal.resample_poly(change, factor, 1)[times]
        yield Fill(mean, np.interp(times, factor * np.arange(count), signal.sd[:count] ** 2))
