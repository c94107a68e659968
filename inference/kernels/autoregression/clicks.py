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
# A click's energy must be so many times the variance of its repair. A doubtful one needs that for each square
# millisecond of its length too, since the strokes of drums pass for long clicks.
_CLEAR, _CLEAR_OF_LONG = 4.0, 5.0
_FOREIGN, _FAINT, _ONSET = 20.0, 0.25, 4.0
_SURE = 3.0  # the `isolation` of a sure click
_CRACKLE = 7.0  # how fast that bar falls, with the log of the rate of such clicks
_AUDIBLE = 0.1  # of the channel's variance; the clicks of a mouth are fainter, and say nothing of damage
_PERIODS_MS, _MISFIT = (2.0, 35.0), 0.3


class _Burst(NamedTuple):
    part: slice
    click: Float[np.ndarray, "part"]
    isolation: float


def find_clicks(
    fitter: WindowFitter, samples: Float[np.ndarray, "time"], rate: int
) -> Bool[np.ndarray, "time"]:
    channel = Damaged.of(samples, np.zeros(len(samples), bool), rate)
    hop = max(8 * fitter.model.order, channel.count(_HOP_MS))
    parts = [slice(start, start + hop) for start in range(0, len(samples), hop)]
    bursts = [one for part in parts for one in _bursts(fitter, channel, part)]
    repeats = [_repeats(channel, one) for one in bursts]
    # A doubtful burst is probably a click if the recording has sure ones, and otherwise a stroke or a consonant.
    audible = _AUDIBLE * channel.level[1] ** 2
    sure = [one.isolation > _SURE and np.mean(one.click**2) > audible for one in bursts]
    per_second = (
        sum(own and not count for own, count in zip(sure, repeats, strict=True)) * rate / len(samples)
    )
    found = np.zeros(len(samples), bool)
    for one, count in zip(bursts, repeats, strict=True):
        # Among many clicks, two may be alike by chance.
        if count < 1 + (per_second > 1):
            found[one.part] |= one.isolation > _SURE - _CRACKLE * np.log1p(per_second)
    return found


def _bursts(fitter: WindowFitter, channel: Damaged, middle: slice) -> list[_Burst]:
    """Those that begin in `middle`, by a fit to a window round it."""
    margin = max(2 * fitter.model.order, channel.count(_MARGIN_MS))
    size = middle.stop - middle.start + 2 * margin
    low = max(0, min(middle.start - margin, len(channel.samples) - size))
    window = channel.cut(slice(low, low + size))
    if len(window.samples) < 4 * fitter.model.order or not window.level[1]:
        return []
    problem = fitter.problem(window)
    if not (state := em.run(problem, 1)).hit.any():
        return []
    state, found = em.run(problem, _ROUNDS - 1, state), []
    for first, last in runs(state.hit):
        if not middle.start - margin / 4 <= low + first < middle.stop:
            continue
        click = (problem.samples - state.mean)[first:last]
        clarity = click @ click / state.sample_variance[first:last].sum()
        isolation = _isolation(problem, state, first, last)
        if clarity > _CLEAR and (isolation > _SURE or _unlike_sound(problem, state, first, last, clarity)):
            found.append(_Burst(slice(low + first, low + last), window.level[1] * click, isolation))
    return found


def _unlike_sound(problem: Problem, state: em.State, first: int, last: int, clarity: float) -> bool:
    """Whether a burst is no long stroke, no faint kick such as a bow's, and no attack of something louder.

    But no sound is so foreign to what follows it that the errors of prediction all but vanish without it.
    """
    click, near = (problem.samples - state.mean)[first:last], round(_MARGIN_MS * problem.rate / 1000)
    if clarity < _CLEAR_OF_LONG * (1000 * len(click) / problem.rate) ** 2:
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


def _isolation(problem: Problem, state: em.State, first: int, last: int) -> float:
    """The log of how far a burst's errors of prediction exceed those round it, less how far those exceed the usual.

    A click leaves calm behind when it is taken out. The stroke of a drum, or a consonant, does not.
    """
    with_it, without = (errors(one, state.whitener) ** 2 + 1e-12 for one in (problem.samples, state.mean))
    near, order = round(_MARGIN_MS / 2 * problem.rate / 1000), problem.order
    beside = np.append(with_it[max(order, first - near) : first], without[last : last + near]).mean()
    return float(np.log(with_it[first:last].mean() * np.median(without[order:]) / beside**2))


def _repeats(channel: Damaged, burst: _Burst) -> int:
    """1 if the burst comes again with the sound round it, as the edge of a periodic wave does. 2 if at even steps."""
    shortest, longest = map(channel.count, _PERIODS_MS)
    edge, reach = channel.count(0.5), 2 * longest + 2
    places = np.arange(burst.part.start - edge - reach, burst.part.stop + edge + reach)
    near = channel.samples[places.clip(0, len(channel.samples) - 1)]
    fine = 4 if channel.rate < 60_000 else 1  # a period is no whole number of samples
    slopes = scipy.signal.resample_poly(np.diff(near, prepend=near[0]), fine, 1)
    own = slopes[fine * reach : -fine * reach]
    totals = np.append(0, np.cumsum(slopes**2))
    energies = totals[len(own) :] - totals[: -len(own)] + own @ own
    misfits = minimum_filter1d(energies - 2 * scipy.signal.correlate(slopes, own, "valid"), 2 * fine + 1)
    lags = np.arange(fine * shortest, fine * longest)
    lags = np.append(lags, -lags)
    # Had the click been added to the wave, the other periods would differ by all of it.
    alike = misfits < _MISFIT * fine * np.sum(np.diff(np.pad(burst.click, 1)) ** 2)
    twice = alike[fine * reach + lags]
    thrice = twice & alike[fine * reach + np.outer([-1, 2], lags)].any(axis=0)
    middle = len(near) // 2
    for lag in np.unique(np.round(lags[thrice] / fine).astype(int)):
        period, other = (near[middle + shift - abs(lag) // 2 :][: abs(lag)] for shift in (0, lag))
        if np.var(period - other) < _MISFIT / 2 * (period.var() + other.var()):
            return 2
    return int(twice.any())
