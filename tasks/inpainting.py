"""Filling gaps."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..audio import Clip, InputError
from ..audio.autoregression import interpolate
from ..audio.clip import runs
from ..audio.errors import seed_number
from ..inference import Posterior, Signal, fit
from ..inference.core import averaging
from ..inference.core.progress import bar
from ..inference.core.threads import thread_map
from ..inference.kernels.subbands import local
from ..inference.results.signal import certain
from ..models import GTF, LocalGTF, Model, SubbandSum
from ..models.features.recording import MIN_SAMPLES
from ..models.features.survey import survey
from ..models.parts.nmf import NMFModel
from . import pieces
from .channels import checked_clip, each_channel

CONTEXT_SECONDS = 0.032
LONGEST_GAP_SECONDS = 5.0
# Speech changes in ways that a gap's surroundings do not foretell. Widening the model's spread by this
# much brought the coverage of 90% intervals near 90% on the training speakers.
WIDENING = 1.3
_SPAN_SECONDS = 0.020  # gaps within this span are filled together


class _Job(NamedTuple):
    """A group of gaps. `targets` index the window, which begins at sample `start` of the clip."""

    start: int
    targets: np.ndarray
    offset: float
    scale: float
    window: local.Window


def inpaint(
    clip: Clip,
    gaps: Iterable[tuple[float, float]] = (),
    *,
    model: Model | None = None,
    method: str | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Signal:
    """The posterior of a recording's missing samples. Observed ones stay as they are, with no uncertainty.

    Args:
        gaps: (start, end) in seconds, besides any gaps that the clip already has.
        model: The default, `LocalGTF`, is fitted to 32 ms on each side of each gap, and averages over
            its parameters, and then with an autoregressive fill.
            `GTF`, `ISNMF`, `ISTNMF` and `GTFTNMF` are fitted to the whole clip, or to each half minute with a gap.
        method: For a whole-clip model. `GTF` takes "kalman" by default.

    >>> from audiobayes.audio import example
    >>> signal = inpaint(example("speech"), [(0.45, 0.46)])
    >>> int(np.count_nonzero(signal.sd))
    160
    """
    clip, seed = checked_clip(clip).with_gaps(gaps), seed_number(seed)
    chosen = LocalGTF() if model is None else model
    if isinstance(chosen, LocalGTF):
        if method not in (None, "langevin"):
            raise InputError(f'Local inpainting has the one method "langevin", not {method!r}. Leave it out.')
        return each_channel(clip, lambda channel, _: _locally(channel, chosen, seed, progress))
    if not isinstance(chosen, GTF | NMFModel):
        raise InputError(f"{chosen!r} cannot inpaint. Use LocalGTF, GTF, ISNMF, ISTNMF or GTFTNMF.")
    method = method or ("kalman" if isinstance(chosen, GTF) else None)

    def whole(piece: Clip, progress: bool | None) -> Signal:
        if piece.mask.all() and len(piece) < len(clip):
            return certain(piece.samples, piece.rate)
        return each_channel(
            piece, lambda channel, _: _in_gaps(fit(chosen, channel, method, seed=seed, progress=progress))
        )

    signal = pieces.in_pieces(clip, whole, "inpainting", progress)
    return replace(signal, mean=np.where(clip.mask, clip.samples, signal.mean))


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

    def draws(count: int, seed: int) -> Float[np.ndarray, "count time"]:
        hiss = noise_sd * np.random.default_rng([seed, 1]).normal(size=(count, len(clip)))
        return np.where(clip.mask, clip.samples, signal.draws(count, seed) + hiss)

    sd = np.where(clip.mask, 0.0, np.hypot(signal.sd, noise_sd))
    return Signal(np.where(clip.mask, clip.samples, signal.mean), sd, clip.rate, draws)


def _locally(clip: Clip, model: LocalGTF, seed: int, progress: bool | None) -> Signal:
    observed, groups = clip.samples[clip.mask], _groups(clip)
    # What a gap gets if too little around it was observed
    mean, sd = np.where(clip.mask, clip.samples, observed.mean()), np.where(clip.mask, 0.0, observed.std())
    jobs = []
    for start, end in groups:
        job = _job(clip, start, end, model)
        if job is not None and job.scale == 0:
            mean[job.start + job.targets], sd[job.start + job.targets] = job.offset, 0.0
        elif job is not None:
            jobs.append(job)

    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(seed), len(jobs))
        sizes = {len(job.window.mask): job.window for job in jobs}
        ready = {
            size: local.fill.lower(model, clip.rate, window, keys[0]).compile()
            for size, window in sizes.items()
        }
    fits = []
    with bar("filling gaps", len(jobs), progress) as advance:
        results = thread_map(
            lambda at: ready[len(jobs[at].window.mask)](jobs[at].window, keys[at]), range(len(jobs))
        )
        for job, (centre, variance, drawn) in zip(jobs, results, strict=True):
            spread = WIDENING * np.sqrt(variance[job.targets])
            blended = _blend(job, centre[job.targets], spread, clip.rate)
            mean[job.start + job.targets], sd[job.start + job.targets] = (
                job.offset + job.scale * blended,
                job.scale * spread,
            )
            fits.append((centre, drawn))
            advance(1)

    def draws(count: int, seed: int) -> Float[np.ndarray, "count time"]:
        generator = np.random.default_rng(seed)
        signals = mean + sd * generator.normal(size=(count, len(clip)))
        with jax.enable_x64(True):
            for signal in signals:
                for job, (centre, drawn) in zip(jobs, fits, strict=True):
                    key = jax.random.key(generator.integers(2**32))
                    samples = np.asarray(
                        local.draw(model, clip.rate, job.window, generator.choice(drawn), key)
                    )
                    at = job.start + job.targets
                    signal[at] = mean[at] + WIDENING * job.scale * (samples - centre)[job.targets]
        return signals

    return Signal(mean, sd, clip.rate, draws)


def _blend(
    job: _Job, mean: Float[np.ndarray, "gap"], sd: Float[np.ndarray, "gap"], rate: int
) -> Float[np.ndarray, "gap"]:
    """Move the model's mean up to halfway to an autoregressive fill, whose errors are partly independent.

    The weight falls where that fill lies outside the model's own spread, so a sure model is left alone.
    """
    length = int(job.window.survey.length)
    order, context = max(2, round(0.012 * rate)), max(4, round(0.024 * rate))
    other = interpolate(
        job.window.samples[:length], job.window.mask[:length], order, context, rounds=3, taper=0.5
    )
    difference = other[job.targets] - mean
    return mean + 0.5 * min(1.0, 0.7 * np.sum(sd**2) / (np.sum(difference**2) + 1e-30)) * difference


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


def _job(clip: Clip, start: int, end: int, model: LocalGTF) -> _Job | None:
    context = round(CONTEXT_SECONDS * clip.rate)
    first = max(0, start - context)
    samples, mask = clip.samples[first : end + context], clip.mask[first : end + context]
    if mask.sum() < MIN_SAMPLES // 2:
        return None
    offset, scale = float(samples[mask].mean()), float(samples[mask].std()) * bool(np.ptp(samples[mask]))
    standard = (samples - offset) / (scale or 1.0) * mask
    # A few window sizes, so that few are compiled.
    size = 2 * context + round(_SPAN_SECONDS * clip.rate) + 2
    padding = (0, size * 2 ** max(0, int(np.ceil(np.log2(len(mask) / size)))) - len(mask))
    window = local.Window(
        np.pad(standard, padding), np.pad(mask, padding), survey(standard, mask, clip.rate, model.partials)
    )
    return _Job(first, start - first + np.flatnonzero(~clip.mask[start:end]), offset, scale, window)
