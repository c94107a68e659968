"""The clicks of a whole channel: found window by window, and kept unless they are more probably sound."""

from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use, and scipy.signal is slow
from jaxtyping import Bool, Float
from scipy.ndimage import minimum_filter1d

from ....audio.clip import runs
from . import em
from .problem import Problem
from .unknown import errors
from .windows import Damaged, WindowFitter

_ROUNDS = 3
_HOP_MS, _MARGIN_MS = 32.0, 8.0
_CLEAR = 4.0  # a click's energy must be so many times the variance of its repair
_SURE, _CRACKLE = (
    3.0,
    7.0,
)  # the `isolation` of a sure click, and how fast that bar falls as such clicks grow common
_AUDIBLE = 0.1  # of the channel's variance; the clicks of a mouth are fainter, and say nothing of damage
_PERIODS_MS, _MISFIT = (2.0, 35.0), 0.3


class _Burst(NamedTuple):
    part: slice
    click: Float[np.ndarray, "part"]
    isolation: float


def find_clicks(
    fitter: WindowFitter, samples: Float[np.ndarray, "time"], rate: int
) -> Bool[np.ndarray, "time"]:
    """Each window answers for the bursts that begin in its middle part."""
    found, order = np.zeros(len(samples), bool), fitter.model.order
    bursts = []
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
            click, part = (problem.samples - state.mean)[first:last], slice(low + first, low + last)
            if not start - margin / 4 <= part.start < start + hop:
                continue
            if click @ click > _CLEAR * state.sample_variance[first:last].sum():
                bursts.append(_Burst(part, window.level[1] * click, _isolation(problem, state, first, last)))
    bursts = [one for one in bursts if not _recurs(channel, one)]
    # A doubtful burst is probably a click if the recording has sure ones, and otherwise a stroke or a consonant.
    audible = _AUDIBLE * channel.level[1] ** 2
    sure = [one.isolation > _SURE and np.mean(one.click**2) > audible for one in bursts]
    bar = _SURE - _CRACKLE * np.log1p(sum(sure) * rate / len(samples))
    for one in bursts:
        found[one.part] |= one.isolation > bar
    return found


def _isolation(problem: Problem, state: em.State, first: int, last: int) -> float:
    """The log of how far a burst's errors of prediction exceed those round it, less how far those exceed the usual.

    A click leaves calm behind when it is taken out. The stroke of a drum, or a consonant, does not.
    """
    with_it, without = (errors(one, state.whitener) ** 2 + 1e-12 for one in (problem.samples, state.mean))
    near, order = round(_MARGIN_MS / 2 * problem.rate / 1000), problem.order
    beside = np.append(with_it[max(order, first - near) : first], without[last : last + near]).mean()
    return float(np.log(with_it[first:last].mean() * np.median(without[order:]) / beside**2))


def _recurs(channel: Damaged, burst: _Burst) -> bool:
    """Whether this is the edge of a periodic wave: it comes thrice at even steps, as does the sound between."""
    shortest, longest = map(channel.count, _PERIODS_MS)
    edge, reach = channel.count(0.5), 2 * longest + 2
    places = np.arange(burst.part.start - edge - reach, burst.part.stop + edge + reach)
    near = channel.samples[places.clip(0, len(channel.samples) - 1)]
    fine = 4 if channel.rate < 60_000 else 1  # a period is no whole number of samples
    slopes = scipy.signal.resample_poly(np.diff(near, prepend=near[0]), fine, 1)
    own = slopes[fine * reach : -fine * reach]
    totals = np.append(0, np.cumsum(slopes**2))
    misfits = (
        totals[len(own) :]
        - totals[: -len(own)]
        + own @ own
        - 2 * scipy.signal.correlate(slopes, own, "valid")
    )
    misfits = minimum_filter1d(misfits, 2 * fine + 1)
    lags = np.arange(fine * shortest, fine * longest)
    lags = np.append(lags, -lags)
    thrice = np.maximum(
        misfits[fine * reach + lags], misfits[fine * reach + np.outer([-1, 2], lags)].min(axis=0)
    )
    # Had the click been added to the wave, the other periods would differ by all of it.
    if thrice.min() > _MISFIT * fine * np.sum(np.diff(np.pad(burst.click, 1)) ** 2):
        return False
    lag, middle = round(lags[thrice.argmin()] / fine), len(near) // 2
    period, other = (near[middle + shift - abs(lag) // 2 :][: abs(lag)] for shift in (0, lag))
    return bool(np.var(period - other) < _MISFIT / 2 * (period.var() + other.var()))
