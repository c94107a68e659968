"""Filling gaps."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..audio import Clip, InputError
from ..audio.clip import runs
from ..audio.errors import seed_number
from ..inference import Posterior, Signal
from ..inference.core import averaging
from ..inference.core.program import Program
from ..inference.core.progress import bar
from ..inference.kernels.subbands import local
from ..inference.methods import langevin
from ..inference.results.signal import certain, widened
from ..models import GTF, LocalGTF, Model, SubbandSum
from ..models.features.recording import MIN_SAMPLES, Analysed
from ..models.features.survey import Survey
from ..models.parts.nmf import NMFModel
from . import pieces
from .channels import Restoration, each_channel, posterior_list, restoration
from .fits import check_method, checked_clip, signal_fit

CONTEXT_SECONDS = 0.032
LONGEST_GAP_SECONDS = 5.0
# Speech changes in ways that a gap's surroundings do not foretell. Widening the model's spread by this
# much brought the coverage of 90% intervals near 90% on the training speakers.
WIDENING = 1.3
_SPAN_SECONDS = 0.020  # gaps within this span are filled together


class _Window(NamedTuple):
    """A group of gaps with their surroundings. `targets` index the window, which begins at sample `start`."""

    start: int
    targets: np.ndarray
    clip: Clip
    survey: Survey


def inpaint(
    clip: Clip,
    gaps: Iterable[tuple[float, float]] = (),
    *,
    model: Model | None = None,
    method: str | None = None,
    seed: int = 0,
    progress: bool | None = None,
    corrections: bool = True,
    keep_posteriors: bool = False,
) -> Restoration:
    """The posterior of a recording's missing samples. Observed ones stay as they are, with no uncertainty.

    Args:
        gaps: (start, end) in seconds, besides any gaps that the clip already has.
        model: The default, `LocalGTF`, is fitted to 32 ms on each side of each gap.
            `GTF`, `ISNMF`, `ISTNMF` and `GTFTNMF` are fitted to the whole clip, or to each half minute with a gap.
        method: One of the model's methods. `LocalGTF` takes "langevin" by default, and `GTF` takes "kalman".
        corrections: With `LocalGTF`, widen the spread by 1.3 and move the mean towards an autoregressive fill.
        keep_posteriors: Fit a clip of up to 33 s by `fit`, and keep that in the result's `posteriors`.
            The chains of `LocalGTF` are then longer, and take several times as long.

    >>> from audiobayes.audio import example
    >>> signal = inpaint(example("speech"), [(0.45, 0.46)])
    >>> int(np.count_nonzero(signal.sd))
    160
    """
    clip, seed = checked_clip(clip).with_gaps(gaps), seed_number(seed)
    chosen = LocalGTF() if model is None else model
    if not isinstance(chosen, LocalGTF | GTF | NMFModel):
        raise InputError(f"{chosen!r} cannot inpaint. Use LocalGTF, GTF, ISNMF, ISTNMF or GTFTNMF.")
    check_method(chosen, method)
    kept = posterior_list(clip, keep_posteriors)
    preferred = ["langevin"] * isinstance(chosen, LocalGTF) + ["kalman"] * isinstance(chosen, GTF)

    by_fit = partial(_by_fit, chosen, method, preferred, seed, kept)

    def fills(windows: list[_Window]) -> Iterator[Signal]:
        if kept is None and method in (None, "langevin"):
            first = Program(chosen, Analysed.of(windows[0].clip, windows[0].survey))
            if langevin.is_standard(first) and issubclass(first.family, SubbandSum):
                return _by_short_chains(chosen, windows, seed)
        return (by_fit(window.clip, False) for window in windows)

    if isinstance(chosen, LocalGTF):
        return restoration(
            each_channel(clip, lambda channel, _: _locally(channel, chosen, fills, corrections, progress)),
            kept,
        )
    signal = pieces.in_pieces(clip, partial(_whole, by_fit, len(clip)), "inpainting", progress)
    return restoration(replace(signal, mean=np.where(clip.mask, clip.samples, signal.mean)), kept)


def _by_fit(
    model: Model,
    method: str | None,
    preferred: list[str],
    seed: int,
    kept: list[Posterior] | None,
    part: Clip,
    progress: bool | None,
) -> Signal:
    posterior = signal_fit(Program(model, part), method, seed, progress, preferred)
    if kept is not None:
        kept.append(posterior)
    return _in_gaps(posterior)


def _whole(by_fit: Callable[..., Signal], total: int, piece: Clip, progress: bool | None) -> Signal:
    if piece.mask.all() and len(piece) < total:
        return certain(piece.samples, piece.rate)
    return each_channel(piece, lambda channel, _: by_fit(channel, progress))


def _in_gaps(posterior: Posterior) -> Signal:
    """The fit's signal in the gaps, with the noise that the samples around them have too."""
    clip, signal = posterior.data, posterior.signal
    assert signal is not None

    def noise(observed: Any, _: Any) -> Any:
        if isinstance(observed, SubbandSum):
            return observed.noise_variance
        return observed.frames.level * observed.noise.mean()

    picked = averaging.spread(posterior.chains, 16)
    noise_sd = np.sqrt(np.mean(list(averaging.for_each(posterior.program, noise, picked)), axis=0))
    mean, sd = (
        np.where(clip.mask, clip.samples, signal.mean),
        np.where(clip.mask, 0.0, np.hypot(signal.sd, noise_sd)),
    )
    return Signal(mean, sd, clip.rate, partial(_noisy_draws, clip, signal, noise_sd))


def _noisy_draws(
    clip: Clip, signal: Signal, sd: Any, count: int, seed: int
) -> Float[np.ndarray, "count time"]:
    hiss = sd * np.random.default_rng([seed, 1]).normal(size=(count, len(clip)))
    return np.where(clip.mask, clip.samples, signal.draws(count, seed) + hiss)


def _locally(
    clip: Clip,
    model: LocalGTF,
    fills: Callable[[list[_Window]], Iterator[Signal]],
    corrections: bool,
    progress: bool | None,
) -> Signal:
    observed, context = clip.samples[clip.mask], round(CONTEXT_SECONDS * clip.rate)
    # What a gap gets if too little around it was observed
    mean, sd = np.where(clip.mask, clip.samples, observed.mean()), np.where(clip.mask, 0.0, observed.std())
    windows, signals = [], []
    for start, end in _groups(clip):
        part = slice(max(0, start - context), end + context)
        targets = start + np.flatnonzero(~clip.mask[start:end])
        if len(near := clip.samples[part][clip.mask[part]]) < MIN_SAMPLES:
            continue
        if np.ptp(near):
            around = Clip(clip.samples[part], clip.rate, clip.mask[part])
            windows.append(_Window(part.start, targets - part.start, around, model.analyse(around)[1]))
        else:
            mean[targets], sd[targets] = near[0], 0.0

    with bar("filling gaps", len(windows), progress) as advance:
        for window, signal in zip(windows, fills(windows) if windows else (), strict=True):
            signals.append(signal := widened(signal, WIDENING) if corrections else signal)
            at = window.start + window.targets
            centre = signal.mean[window.targets]
            spread = signal.sd[window.targets]
            mean[at], sd[at] = _blend(window, centre, spread) if corrections else centre, spread
            advance(1)

    return Signal(mean, sd, clip.rate, partial(_local_draws, mean, sd, windows, signals))


def _local_draws(
    mean: Float[np.ndarray, "time"],
    sd: Float[np.ndarray, "time"],
    windows: list[_Window],
    signals: list[Signal],
    count: int,
    seed: int,
) -> Float[np.ndarray, "count time"]:
    generator = np.random.default_rng(seed)
    found = mean + sd * generator.normal(size=(count, len(mean)))
    for window, signal in zip(windows, signals, strict=True):
        at = window.start + window.targets
        errors = signal.draws(count, int(generator.integers(2**32))) - signal.mean
        found[:, at] = mean[at] + errors[:, window.targets]
    return found


def _by_short_chains(model: Model, windows: list[_Window], seed: int) -> Iterator[Signal]:
    """Windows are padded with missing samples to a few sizes, so that few are compiled."""
    rate = windows[0].clip.rate
    least = 2 * round(CONTEXT_SECONDS * rate) + round(_SPAN_SECONDS * rate) + 2

    def program(window: _Window) -> Program:
        length = len(window.clip)
        padding = (0, least * 2 ** max(0, int(np.ceil(np.log2(length / least)))) - length)
        padded = Clip(np.pad(window.clip.samples, padding), rate, np.pad(window.clip.mask, padding))
        return Program(model, Analysed.of(padded, window.survey))

    return local.signals(list(map(program, windows)), seed)


def _blend(
    window: _Window, mean: Float[np.ndarray, "gap"], sd: Float[np.ndarray, "gap"]
) -> Float[np.ndarray, "gap"]:
    """Move the model's mean up to halfway to an autoregressive fill, whose errors are partly independent.

    The weight falls where that fill lies outside the model's own spread, so a sure model is left alone.
    """
    near = window.clip.samples[window.clip.mask]
    difference = near.mean() + near.std() * window.survey.filled[window.targets] - mean
    return mean + 0.5 * min(1.0, 0.7 * np.sum(sd**2) / (np.sum(difference**2) + 1e-300)) * difference


def _groups(clip: Clip) -> list[list[int]]:
    groups: list[list[int]] = []
    for start, end in runs(~clip.mask):
        if end - start > LONGEST_GAP_SECONDS * clip.rate:
            raise InputError(
                f"The gap at {start / clip.rate:g} s lasts {(end - start) / clip.rate:g} s, and the limit is "
                f"{LONGEST_GAP_SECONDS:g} s. Check that the gaps are in seconds, and mark what is missing."
            )
        if groups and end - groups[-1][0] <= _SPAN_SECONDS * clip.rate:
            groups[-1][1] = end
        else:
            groups.append([start, end])
    return groups
