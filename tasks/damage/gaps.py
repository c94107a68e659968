"""Filling a gap by several models, weighed by how well they fill stretches that are hidden beside it."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
from jaxtyping import Float
from threadpoolctl import threadpool_limits

from ...inference.kernels.autoregression import Damaged, Fill, WindowFitter
from ...inference.threads import thread_map
from . import local_bands
from .windows import around, mixture, observation

AUTOREGRESSIONS = ((12.0, 6.0), (20.0, 10.0), (40.0, 14.0), (80.0, 24.0), (200.0, 40.0))
"""The context on each side and the order, in milliseconds."""
LONGEST_MS = 100.0
"""Across a longer gap no model knows the phase, so there is nothing to weigh."""

_BRIEF = 3  # the first so many autoregressions have contexts like that of `LocalGTF`
_BRIEF_SHARE = 0.3  # of the weight, without which `LocalGTF` is not worth its time
_BANDS_PRIOR = 3.0  # it is the one model of its kind, beside those three
_FINE_MS = 4.0
_WORST_RATIO = 100.0  # one trial may hide an onset that says nothing of the gap
_BATCH = 4


def trials(channel: Damaged, gap: slice) -> list[slice]:
    """A stretch as long as the gap on each side, if it is in the recording and mostly observed."""
    length = gap.stop - gap.start
    shift = 2 * length
    sides = [slice(gap.start + one, gap.stop + one) for one in (-shift, shift)]
    return [
        one
        for one in sides
        if one.start >= 0 and np.sum(~channel.missing[one]) > length / 2 and one.stop <= len(channel.samples)
    ]


def hiding(channel: Damaged, part: slice, context_ms: float, hide: bool) -> tuple[Damaged, slice]:
    """The window round a part, and where the part lies in it."""
    whole, inner = around(part, channel.count(context_ms))
    window = channel.cut(whole)
    missing = window.missing.copy()
    missing[inner] |= hide
    return window._replace(samples=np.where(missing, 0.0, window.samples), missing=missing), inner


def judged(channel: Damaged, parts: Sequence[slice], fills: Sequence[Fill]) -> tuple[float, float]:
    """From one model's fills of hidden stretches: their typical squared error, and a factor for its variances.

    The factor is a posterior mean, under a prior that counts as one stretch on which the model was right.
    """
    if not parts:
        return 1.0, 1.0
    errors, claims = np.empty((2, len(parts)))
    for index, (part, fill) in enumerate(zip(parts, fills, strict=True)):
        seen = ~channel.missing[part]
        errors[index] = np.mean((fill.mean - channel.samples[part])[seen] ** 2)
        claims[index] = fill.variance[seen].mean()
    # A stretch in digital silence claims no variance, and an error there is no measure of the model's.
    ratios = np.minimum(errors[claims > 0] / claims[claims > 0], _WORST_RATIO)
    return float(np.exp(np.log(errors + 1e-30).mean())), float((1 + ratios.sum()) / (1 + len(ratios)))


def weighed(fitter: WindowFitter, channel: Damaged, gaps: Sequence[slice], seed: int) -> Iterator[Fill]:
    """The posterior of each gap."""
    for first in range(0, len(gaps), _BATCH):
        cases = [[gap, *trials(channel, gap)] for gap in gaps[first : first + _BATCH]]
        jobs = [
            (part, index > 0, *one)
            for case in cases
            for one in AUTOREGRESSIONS
            for index, part in enumerate(case)
        ]
        done = thread_map(lambda job: _autoregressive(fitter, channel, *job), jobs)
        tables = [[list(islice(done, len(case))) for _ in AUTOREGRESSIONS] for case in cases]
        done.close()  # type: ignore[attr-defined]
        brief = [
            at
            for at, case in enumerate(cases)
            if _weights(channel, case, tables[at])[0][:_BRIEF].sum() > _BRIEF_SHARE
        ]
        banded = _by_bands(
            fitter,
            channel,
            [(part, index > 0) for at in brief for index, part in enumerate(cases[at])],
            seed + first,
        )
        for at in brief:
            tables[at].append([next(banded) for _ in cases[at]])
        for case, table in zip(cases, tables, strict=True):
            weights, factors = _weights(channel, case, table)
            fills = [
                Fill(row[0].mean, factor * row[0].variance)
                for row, factor in zip(table, factors, strict=True)
            ]
            yield _joined(fitter, channel, case[0], mixture(fills, weights[:, None]))


def _weights(
    channel: Damaged, case: list[slice], table: list[list[Fill]]
) -> tuple[Float[np.ndarray, "models"], Float[np.ndarray, "models"]]:
    """Each model's weight, and the factor for its variance. A row holds its fills of the gap and of the trials."""
    errors, factors = np.array([judged(channel, case[1:], row[1:]) for row in table]).T
    scores = -2 * np.log(errors) - np.log([row[0].variance.mean() + 1e-30 for row in table])
    scores[len(AUTOREGRESSIONS) :] += np.log(_BANDS_PRIOR)
    weights = np.exp(scores - scores.max())
    return weights / weights.sum(), factors


def _autoregressive(
    fitter: WindowFitter, channel: Damaged, part: slice, hide: bool, context_ms: float, order_ms: float
) -> Fill:
    window, inner = hiding(channel, part, context_ms, hide)
    brief = (context_ms, order_ms) in AUTOREGRESSIONS[:_BRIEF]
    # A short gap is filled from its nearest samples, which strands would pass over.
    stride = 1 if brief and part.stop - part.start < channel.count(_FINE_MS) else channel.stride
    fill = fitter.fill(window, order_ms, 2 + brief - hide, stride, tapered=True).cut(inner)
    # At the end of a recording nothing holds an unstable autoregression back.
    peak = np.abs(window.samples).max()
    return Fill(fill.mean.clip(-2 * peak, 2 * peak), fill.variance.clip(0, peak**2))


def _by_bands(
    fitter: WindowFitter, channel: Damaged, parts: list[tuple[slice, bool]], seed: int
) -> Iterator[Fill]:
    cut = [hiding(channel, part, local_bands.CONTEXT_MS, hide) for part, hide in parts]
    first = list(
        thread_map(lambda one: fitter.fill(one[0], AUTOREGRESSIONS[1][1], 3, channel.stride, True), cut)
    )
    windows = [window._replace(samples=fill.mean) for (window, _), fill in zip(cut, first, strict=True)]
    found = local_bands.refilled(windows, [hide for _, hide in parts], channel.rate, seed)
    for (_, inner), fill, better in zip(cut, first, found, strict=True):
        yield (better or fill).cut(inner)


def _joined(fitter: WindowFitter, channel: Damaged, gap: slice, fill: Fill) -> Fill:
    """The strands' errors differ, which would sound as a buzz. An autoregression at the full rate smooths that."""
    if channel.stride == 1:
        return fill
    window, inner = hiding(channel, gap, AUTOREGRESSIONS[0][0], False)
    start = Fill(window.samples.copy(), np.zeros(len(window.samples)))
    at = window.missing[inner]
    start.mean[inner][at], start.variance[inner][at] = fill.mean[at], fill.variance[at]
    with threadpool_limits(1):  # more threads only slow such small matrices
        return fill._replace(mean=fitter.fill(window, 0.8, 3, start=observation(start)).mean[inner])
