"""Finding clicks, and filling the samples that they hit."""

import numpy as np
from jaxtyping import Bool, Float

from ...audio.clip import runs
from ...inference.core.threads import thread_map
from ...inference.kernels.autoregression import em
from ...inference.kernels.autoregression.problem import Problem
from ...inference.kernels.autoregression.unknown import errors
from .windows import Damaged, Fill, around, fitted, groups, mixture, optimism

_ORDER, _ROUNDS = 32, 3
_HOP_MS, _MARGIN_MS = 32.0, 8.0
# A click's energy must be so many times the variance of its repair: always, and for each square millisecond of its
# length, since the strokes of drums pass for long clicks.
_CLEAR, _CLEAR_OF_LONG = 4.0, 5.0
_FOREIGN, _FAINT, _ONSET, _LOUD = 20.0, 0.25, 4.0, 2.0
_FILLS = ((12.0, 3.0), (32.0, 12.0))  # context and order in milliseconds
_SPAN_MS = 16.0


def find_clicks(samples: Float[np.ndarray, "time"], rate: int) -> Bool[np.ndarray, "time"]:
    """Each window answers for the bursts that begin in its middle part."""
    found = np.zeros(len(samples), bool)
    channel = Damaged.of(samples, found.copy(), rate)
    hop, margin = max(8 * _ORDER, channel.count(_HOP_MS)), max(2 * _ORDER, channel.count(_MARGIN_MS))
    for start in range(0, len(samples), hop):
        low = max(0, min(start - margin, len(samples) - hop - 2 * margin))
        window = channel.cut(slice(low, low + hop + 2 * margin))
        if len(window.samples) < 4 * _ORDER or not window.level[1]:
            continue
        problem = window.problem(_ORDER, swell_ms=0.5, clicks_per_second=1.0)
        if not (state := em.run(problem, 1)).hit.any():
            continue
        state = em.run(problem, _ROUNDS - 1, state)
        for first, last in runs(state.hit):
            if start - margin / 4 <= low + first < start + hop and _worth_mending(
                problem, state, first, last
            ):
                found[low + first : low + last] = True
    return found


def _worth_mending(problem: Problem, state: em.State, first: int, last: int) -> bool:
    """Not if the repair would be nearly as uncertain as the click is large, nor if it may be part of the sound.

    That is a faint kick, such as a bow's, or the attack of something louder. But no sound is so foreign to
    what follows it that the errors of prediction all but vanish without it.
    """
    click, near = (problem.samples - state.mean)[first:last], round(_MARGIN_MS * problem.rate / 1000)
    milliseconds = 1000 * len(click) / problem.rate
    if np.sum(click**2) < max(_CLEAR, _CLEAR_OF_LONG * milliseconds**2) * state.doubt[first:last].sum():
        return False
    before, after = state.mean[max(0, first - near) : first], state.mean[last : last + near]
    with_it, without = (
        np.sum(errors(one, state.whitener)[first : last + problem.order] ** 2)
        for one in (problem.samples, state.mean)
    )
    if with_it > _FOREIGN * without or min(len(before), len(after)) < 3:
        return True
    if np.abs(click).max() < _FAINT * np.abs(after - np.median(before)).max():
        return False
    steepest = np.abs(np.diff(click, prepend=0, append=0)).max()
    before, after = np.diff(before), np.diff(after)
    return bool(after.var() < _ONSET * before.var() or steepest > _LOUD * np.abs(after).max())


def unclicked(channel: Damaged) -> Fill:
    """The missing samples, by a short and a long autoregression. The surer counts for more."""

    def one(part: slice) -> Fill:
        fills = []
        for context_ms, order_ms in _FILLS:
            whole, inner = around(part, channel.count(context_ms))
            window = channel.cut(whole)
            fill = fitted(window, order_ms, 2, tapered=True).cut(inner)
            # The taper counts the middle twice, which halves the variance there.
            fills.append(fill._replace(variance=2 * fill.variance * optimism(window, order_ms)))
        doubts = np.array([fill.variance.sum() for fill in fills])[:, None]
        return mixture(fills, (doubts / (doubts.max() + 1e-300) + 1e-12) ** -2)

    parts = groups(channel.missing, channel.count(_SPAN_MS))
    found = Fill(channel.samples.copy(), np.zeros(len(channel.samples)))
    for part, fill in zip(parts, thread_map(one, parts), strict=True):
        at = channel.missing[part]
        found.mean[part][at], found.variance[part][at] = fill.mean[at], fill.variance[at]
    return found
