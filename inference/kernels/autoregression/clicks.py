"""The clicks of a whole channel: found window by window, and kept only if mending them is worth its risk."""

import numpy as np
from jaxtyping import Bool, Float

from ....audio.clip import runs
from . import em
from .problem import Problem
from .unknown import errors
from .windows import Damaged, WindowFitter

_ROUNDS = 3
_HOP_MS, _MARGIN_MS = 32.0, 8.0
# A click's energy must be so many times the variance of its repair: always, and for each square millisecond of its
# length, since the strokes of drums pass for long clicks.
_CLEAR, _CLEAR_OF_LONG = 4.0, 5.0
_FOREIGN, _FAINT, _ONSET = 20.0, 0.25, 4.0


def find_clicks(
    fitter: WindowFitter, samples: Float[np.ndarray, "time"], rate: int
) -> Bool[np.ndarray, "time"]:
    """Each window answers for the bursts that begin in its middle part."""
    found, order = np.zeros(len(samples), bool), fitter.model.order
    channel = Damaged.of(samples, found.copy(), rate)
    hop, margin = max(8 * order, channel.count(_HOP_MS)), max(2 * order, channel.count(_MARGIN_MS))
    for start in range(0, len(samples), hop):
        low = max(0, min(start - margin, len(samples) - hop - 2 * margin))
        window = channel.cut(slice(low, low + hop + 2 * margin))
        if len(window.samples) < 4 * order or not window.level[1]:
            continue
        problem = fitter.problem(window)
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
    if (
        np.sum(click**2)
        < max(_CLEAR, _CLEAR_OF_LONG * milliseconds**2) * state.sample_variance[first:last].sum()
    ):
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
    return bool(np.diff(after).var() < _ONSET * np.diff(before).var())
