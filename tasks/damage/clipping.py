"""Restoring clipped samples."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from ...inference.kernels.autoregression import Damaged, Fill, WindowFitter
from ...inference.threads import thread_map
from .ceilings import SHARP, find_ceilings, quantum
from .overflow import unwrapped
from .saturation import desaturated
from .windows import akaike_factor, mixture, observation


class _Stage(NamedTuple):
    window_ms: float
    order_ms: float
    rounds: int
    swell_ms: float | None = None


# Each stage starts from the one before. Those with a swell suit the pulses of a voice.
_STARTS = (_Stage(24, 2, 5), _Stage(112, 15, 5, 0.5))
_MEMBERS = (_Stage(64, 12, 4, 0.5), _Stage(208, 20, 4, 0.5), _Stage(384, 32, 4))
_JOINING = _Stage(24, 0.8, 8)
_SHARED = 0.25  # of a window, with each of its neighbours
_LOCAL_MS, _CORNER_MS = 20.0, 1 / 16


def limited(channel: Damaged) -> tuple[Damaged, Float[np.ndarray, "time"]]:
    """The channel with any overflow or soft curve undone and with its `sides`, and the variance that this leaves."""
    samples, seen = unwrapped(channel.samples, channel.rate), ~channel.missing
    wrapped = samples != channel.samples
    rounding = wrapped * quantum(channel.samples) ** 2 / 12 if wrapped.any() else 0 * samples
    found = find_ceilings(samples, channel.rate)
    sharp = np.any(found.sides * (found.noise_sd < SHARP * np.abs(found.level)))
    soft = None if sharp or wrapped.any() else desaturated(samples, channel.rate)
    if soft is not None and not (soft.hard and found.sides.any()):
        return channel._replace(samples=soft.mean, sides=soft.sides * seen), soft.variance
    sides = found.sides * ~wrapped
    limits = np.where(sides * (samples - found.level) > 0, found.level, samples)
    return Damaged(limits, channel.missing, sides * seen, channel.rate, found.noise_sd), rounding


def declipped(fitter: WindowFitter, channel: Damaged) -> Fill:
    """A codec's error lies evenly round a plateau, and a filter's is largest at its corners. Both accounts count."""
    if channel.noise_sd is None or not np.any(channel.noise_sd > SHARP * np.abs(channel.samples)):
        return _mixed(fitter, channel)
    corners = maximum_filter1d(channel.noise_sd > 0, 1 + 2 * channel.count(_CORNER_MS)) & (channel.sides == 0)
    rung = channel._replace(missing=channel.missing | corners, noise_sd=2 * channel.noise_sd)
    return mixture([_mixed(fitter, channel), _mixed(fitter, rung)], np.ones((2, 1)))


def _mixed(fitter: WindowFitter, channel: Damaged) -> Fill:
    """A mixture of autoregressions on windows of several lengths. Each counts for most where it is surest."""
    fills: list[Fill] = []
    for stage in (*_STARTS, *_MEMBERS):
        fills.append(_swept(fitter, channel, stage, channel.stride, fills[-1] if fills else None))
    members = fills[len(_STARTS) :]
    variances = np.array([uniform_filter1d(one.variance, channel.count(_LOCAL_MS)) for one in members])
    found = mixture(members, 1 / (variances.clip(0) / (variances.max() + 1e-300) + 1e-12))
    damaged = channel.missing | (channel.sides != 0)
    if channel.stride > 1:  # the strands' errors differ, which would sound as a buzz
        joined = _swept(
            fitter, Damaged.of(found.mean, damaged, channel.rate), _JOINING, 1, observation(found)
        )
        found = found._replace(mean=joined.mean)
    if channel.noise_sd is not None:  # the samples that the fit took as exact have it too
        found = found._replace(variance=found.variance + channel.noise_sd**2)
    inside = channel.sides * (found.mean - channel.samples) < 0
    return Fill(np.where(damaged & ~inside, found.mean, channel.samples), damaged * found.variance)


def _swept(fitter: WindowFitter, channel: Damaged, stage: _Stage, stride: int, start: Fill | None) -> Fill:
    """Windows that are cross-faded. Each also sees the samples that its first predictions need."""
    reach, fading = channel.count(stage.window_ms / 2), channel.count(stage.window_ms * _SHARED)
    hop, length = 2 * reach - fading, len(channel.samples)
    damaged = channel.missing | (channel.sides != 0)
    centres = [at for at in range(0, length + reach, hop) if damaged[max(0, at - reach) : at + reach].any()]
    parts = [
        slice(max(0, at - reach - channel.count(stage.order_ms)), min(length, at + reach)) for at in centres
    ]

    def one(part: slice) -> Fill:
        window = channel.cut(part)
        fill = fitter.fill(
            window, stage.order_ms, stage.rounds, stride, False, start and start.cut(part), stage.swell_ms
        )
        return fill._replace(variance=fill.variance * akaike_factor(window, stage.order_ms))

    totals = np.zeros((5, length))
    for centre, part, fill in zip(centres, parts, thread_map(one, parts), strict=True):
        inwards = reach - np.abs(np.arange(part.start, part.stop) - centre)
        fade = np.sin(np.pi / 2 * np.clip(inwards / fading, 0, 1)) ** 2
        change = fill.mean - channel.samples[part]
        totals[:3, part] += fade * np.stack([change, change**2, fill.variance])
        totals[3:, part] += 0 if fill.factors is None else fade * fill.factors
    change, square, variance = totals[:3] * damaged
    return Fill(channel.samples + change, variance + np.maximum(square - change**2, 0), totals[3:])
