"""Filling the samples that clicks have hit, and taking out any ringing round them."""

from functools import partial

import numpy as np
from jaxtyping import Bool, Float
from scipy.interpolate import CubicSpline
from scipy.ndimage import maximum_filter1d

from ...inference.kernels.autoregression import (
    Damaged,
    Fill,
    Tails,
    WindowFitter,
    find_clicks,
    shared_posterior,
)
from ...inference.threads import thread_map
from .windows import akaike_factor, around, groups, mixture

# A high rate is lowered to no less than these. Clicks show best in the treble, but their fills seldom need it.
_SEARCH_RATE, _FILL_RATE = 44_100, 32_000
_FAINT_TREBLE = 0.25  # of the variance of the fills
_FILLS = ((12.0, 3.0), (32.0, 12.0))  # context and order in milliseconds
_TAIL_FIT = (24.0, 8.0)
_TAIL_MS = (2.0, 4.0)  # before a click, and after it
_SPAN_MS, _ONE_CLICK_MS = 16.0, 3.0
_WIDER_MS = 0.5
_FADED = 0.1  # of the variance of the hit samples
_MOST_TAIL = 250  # samples on a side, since the cost goes as their cube


def _lowered(channel: Damaged, rate: int) -> tuple[Damaged, int]:
    """At a usual rate, as the means of runs of so many samples. A longer filter would smear the clicks."""
    count = max(1, channel.rate // rate)
    samples, missing = (np.pad(one, (0, -len(one) % count), "edge").reshape(-1, count) for one in channel[:2])
    return Damaged.of(samples.mean(axis=1), missing.max(axis=1), channel.rate // count), count


def clicked(fitter: WindowFitter, samples: Float[np.ndarray, "time"], rate: int) -> Bool[np.ndarray, "time"]:
    low, count = _lowered(Damaged.of(samples, np.zeros(len(samples), bool), rate), _SEARCH_RATE)
    return find_clicks(fitter, low.samples, low.rate).repeat(count)[: len(samples)]


def unclicked(fitter: WindowFitter, channel: Damaged) -> Fill:
    """The missing samples and those round them, averaged over how far each click reaches.

    A high rate is filled at a usual one, unless its top octaves hold sound. It is then taken as several channels,
    whose samples come in turn, so that the autoregressions are no longer than usual.
    """
    low, count = _lowered(channel, _FILL_RATE)
    fill, length = _unclicked(fitter, low), len(channel.samples)
    if count == 1:
        return fill
    centres, variance = (
        count * np.arange(len(fill.mean)) + (count - 1) / 2,
        fill.variance.repeat(count)[:length],
    )
    smooth, changed = CubicSpline(centres, fill.mean)(np.arange(length)), variance > 0
    beside = maximum_filter1d(changed, 1 + 2 * channel.count(_ONE_CLICK_MS)) & ~changed
    treble = np.mean((channel.samples - smooth)[beside] ** 2) if beside.any() else 0.0
    if treble <= _FAINT_TREBLE * variance[channel.missing].mean():
        return Fill(np.where(changed, smooth, channel.samples), variance + changed * treble)
    found = np.empty((2, length))
    for first in range(count):
        strand = channel.cut(slice(first, None, count))._replace(rate=low.rate)
        found[:, first::count] = (
            _unclicked(fitter, strand)[:2] if strand.missing.any() else (strand.samples, 0 * strand.samples)
        )
    return Fill(*found)


def _unclicked(fitter: WindowFitter, channel: Damaged) -> Fill:
    plain, length = _filled(fitter, channel), len(channel.samples)
    before, after = (min(_MOST_TAIL, channel.count(one)) for one in _TAIL_MS)
    clicks = groups(channel.missing, channel.count(_ONE_CLICK_MS))
    parts = [slice(max(0, one.start - before), min(length, one.stop + after)) for one in clicks]
    # An autoregression that saw the tails would learn them as part of the sound.
    widened = maximum_filter1d(channel.missing, 1 + 2 * channel.count(_WIDER_MS))
    each = list(
        thread_map(
            partial(_tails, fitter, channel, _filled(fitter, channel._replace(missing=widened)).mean), parts
        )
    )
    found = Fill(plain.mean.copy(), plain.variance.copy())
    for part, one, chances in zip(parts, each, shared_posterior(each), strict=True):
        mixed, hit = mixture([plain.cut(part), *one.fills()[1:]], chances[:, None]), channel.missing[part]
        # Where the click has died away, the recording stays as it is.
        doubt = (mixed.mean - channel.samples[part]) ** 2 + mixed.variance
        at = hit | (doubt > _FADED * mixed.variance[hit].mean()) & (mixed.variance > found.variance[part])
        found.mean[part][at], found.variance[part][at] = mixed.mean[at], mixed.variance[at]
    return found


def _tails(fitter: WindowFitter, channel: Damaged, sound: Float[np.ndarray, "time"], part: slice) -> Tails:
    whole, inner = around(part, channel.count(_TAIL_FIT[0]))
    window = Damaged.of(sound[whole], np.zeros(len(sound[whole]), bool), channel.rate)
    if not window.level[1]:  # digital silence, in which any tail is plain to see
        near = channel.cut(part)
        return Tails.of(near, sound[part], 1e-12 * near.samples.var() * np.eye(len(near.samples)))
    mean, covariance = fitter.gaussian(window, inner, _TAIL_FIT[1])
    return Tails.of(channel.cut(part), mean, akaike_factor(window, _TAIL_FIT[1]) * covariance)


def _filled(fitter: WindowFitter, channel: Damaged) -> Fill:
    """The missing samples, by a short and a long autoregression. The surer counts for more."""

    def one(part: slice) -> Fill:
        fills = []
        for context_ms, order_ms in _FILLS:
            whole, inner = around(part, channel.count(context_ms))
            window = channel.cut(whole)
            fill = fitter.fill(window, order_ms, 2, tapered=True).cut(inner)
            # The taper counts the middle twice, which halves the variance there.
            fills.append(fill._replace(variance=2 * fill.variance * akaike_factor(window, order_ms)))
        variances = np.array([fill.variance.sum() for fill in fills])[:, None]
        return mixture(fills, (variances / (variances.max() + 1e-300) + 1e-12) ** -2)

    parts = groups(channel.missing, channel.count(_SPAN_MS))
    found = Fill(channel.samples.copy(), np.zeros(len(channel.samples)))
    for part, fill in zip(parts, thread_map(one, parts), strict=True):
        at = channel.missing[part]
        found.mean[part][at], found.variance[part][at] = fill.mean[at], fill.variance[at]
    return found
