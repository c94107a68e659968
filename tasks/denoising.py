"""Removing noise."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.ndimage import uniform_filter1d

from ..audio import Clip, InputError, istft, resample, stft
from ..audio.errors import finite_number, one_of, seed_number
from ..inference import Posterior, Signal
from ..inference.core.program import Program, Values
from ..inference.kernels import lines
from ..inference.kernels.lines import Line
from ..inference.kernels.nmf import piecewise
from ..inference.kernels.nmf.wiener import Grid, Wiener
from ..inference.results.signal import shifted
from ..models import GTF, ISTNMF, Dictionary, Model
from ..models.features.frames import Frames
from ..models.features.noise_spectrum import quiet_spectrum
from ..models.parts.nmf import NMFModel, TemporalModel
from . import pieces
from .channels import Pool, Restoration, each_channel, posterior_list, restoration
from .fits import check_method, checked_clip, signal_fit
from .hum import Hum, find_hum, no_hum, without
from .kinds import KINDS, candidates, likeliest

_SHORTEST_NOISE_SECONDS = 0.1
_TRACE_DB, _LARGEST_TRACE = -30.0, 0.1  # below the sound; of the noise's amplitude
_RUMBLE_HZ = 70.0
_LOUDEST_WHINE = 10  # times the power of all else; a louder line is what the recording is of
_DISPUTED_SHARE = 0.05  # of the power, from which the user is warned


def denoise(
    clip: Clip,
    *,
    noise_sd: float | None = None,
    noise: Clip | None = None,
    kind: Literal["speech", "music", "free"] | None = None,
    limit_db: float | None = None,
    model: Model | None = None,
    method: str | None = None,
    seed: int = 0,
    progress: bool | None = None,
    keep_posteriors: bool = False,
) -> Restoration:
    """The posterior of a recording without its noise, at the recording's own rate. Channels share one filter.

    The noise is inferred with the sound, afresh for each half minute of a long recording. Steady sound
    that could be either is kept, with wider intervals and a warning.

    Args:
        noise_sd: The standard deviation of white noise, if known.
        noise: A recording of the noise alone, at least 0.1 s long. To show a hum it needs 0.3 s.
        kind: What is to be kept; "free" is any sound. By default it is the kind that predicts the
            recording best. The result's `kinds` tell which that was.
        limit_db: The most by which the noise is turned down. By default a trace is left, about 30 dB
            below the sound, which hides the filter's artefacts. With `math.inf` none is.
        model: `GTF`, `ISNMF`, `ISTNMF` or `GTFTNMF`, in place of `ISTNMF` with a shipped dictionary.
        method: One of the model's methods. For `ISTNMF` with a dictionary the default is "langevin", in
            short chains that are faster than real time unless the program's priors were edited.
        keep_posteriors: Fit each channel of a clip of up to 33 s whole, by `fit`, and keep that in the
            result's `posteriors`. The chains are then longer, and take several times as long.

    >>> from audiobayes.audio import example
    >>> signal = denoise(example("speech").cut(0, 0.9))
    >>> signal.kinds, signal.mean.shape, signal.interval(0.9).shape
    (('speech',), (14400,), (2, 14400))
    """
    clip, seed = checked_clip(clip), seed_number(seed)
    if kind is not None:
        one_of("kind", kind, KINDS)
        if model is not None:
            raise InputError("A kind of sound names a model. Give kind or model, not both.")
    chosen = ISTNMF(dictionary=Dictionary.speech()) if model is None else model
    if not isinstance(chosen, GTF | NMFModel):
        raise InputError(f"{model!r} cannot denoise. Use GTF, ISNMF, ISTNMF or GTFTNMF.")
    trained = chosen if isinstance(chosen, ISTNMF) and chosen.dictionary is not None else None
    preferred = ("langevin",) if trained else ()
    check_method(chosen, method, preferred)
    quick, kept = bool(trained) and method in (None, "langevin"), posterior_list(clip, keep_posteriors)
    if noise_sd is not None and noise is not None:
        raise InputError("Give the noise's standard deviation or a sample of it, not both.")
    if quick and not clip.mask.all():
        raise InputError("The clip has gaps. Fill them first, with denoise(inpaint(clip).clip).")
    if noise_sd is not None:
        noise_sd = finite_number("noise_sd", noise_sd, above=0)
    if limit_db is not None and limit_db != np.inf:
        limit_db = finite_number("limit_db", limit_db, above=0)
    inferring = trained is not None and trained.noise != "coloured"
    models = candidates(kind, None if model is None else trained, noise_sd is not None) if inferring else {}
    sample = None if noise is None else _sample(checked_clip(noise, "The noise sample"), clip, inferring)

    task = _Denoiser(chosen, models, method, preferred, quick, noise_sd, sample, limit_db, seed, kept)
    signal = pieces.in_pieces(clip, task, "denoising", progress)
    _warn(task.notes)
    return replace(
        restoration(signal, kept),
        kinds=tuple(note.kind for note in task.notes) if model is None else (),
        hum_hz=tuple(sorted({float(round(hz)) for note in task.notes for hz in note.hum_hz})),
    )


class _Sample(NamedTuple):
    """A noise sample's lines, and the spectrum of the rest."""

    lines: list[Line]
    spectra: Float[np.ndarray, "channels frequency"]


class _Note(NamedTuple):
    """What was found in one piece."""

    kind: str
    hum_hz: list[float]
    disputed: float  # the share of its power that is kept and may be noise


@dataclass(frozen=True)
class _Denoiser:
    """What is done to each piece of a recording. With no `models` to choose from, `model` is fitted as it is."""

    model: Model
    models: Mapping[str, ISTNMF]
    method: str | None
    preferred: tuple[str, ...]
    quick: bool
    noise_sd: float | None
    sample: _Sample | None
    limit_db: float | None
    seed: int
    kept: list[Posterior] | None
    notes: list[_Note] = field(default_factory=list)

    def __call__(self, piece: Clip, progress: bool | None) -> Signal:
        if not np.ptp(np.atleast_2d(piece.samples)[:, piece.mask], axis=1).any():
            return each_channel(piece, partial(self.fitted, self.model, progress))
        kind, hum, pool = self.surveyed(piece) if self.models else (None, no_hum(piece), None)
        model, wiener = self.model if kind is None else self.models[kind], None
        if self.quick and self.kept is None:
            pool = pool or Pool.of(piece, model)  # type: ignore[arg-type]
            told, inputs = self.told(model, pool.clip, pool.live)
            wiener = piecewise.posterior(Program(told, pool.clip, inputs), self.seed, progress)
        unsure, disputed = _unsure(model, pool, hum, self.sample is not None) if kind and pool else (0.0, 0.0)
        if kind is not None:
            self.notes.append(_Note(kind, [line.hz for own in hum.sure for line in own], disputed))
        if pool is None or wiener is None:
            signal = each_channel(
                piece if pool is None else pool.whole, partial(self.fitted, model, progress)
            )
        else:
            signal = each_channel(pool.whole, partial(_filtered, wiener, pool, unsure / wiener.frames.level))
        if self.limit_db is not None:
            return shifted(
                signal, 10 ** (-self.limit_db / 20) * (piece.samples * piece.mask - signal.mean) * piece.mask
            )
        return signal if pool is None or wiener is None else shifted(signal, _trace(pool.whole, signal))

    def surveyed(self, piece: Clip) -> tuple[str, Hum, Pool]:
        """The kind of sound, the lines that are noise, and the piece without them."""
        hum = no_hum(piece)
        if self.noise_sd is None and piece.mask.all():
            hum = find_hum(piece, [] if self.sample is None else self.sample.lines)

        def judged(hum: Hum) -> tuple[str, Hum, Pool]:
            first = next(iter(self.models.values()))
            pool = Pool.of(without(piece, hum.sure), first)
            inputs = self.told(first, pool.clip, pool.live)[1]
            pool = pool.surveyed(first, inputs)
            return likeliest(self.models, pool.clip, inputs, self.seed), hum, pool

        # A line that never wavers is no part of speech.
        if any(hum.doubtful) and "speech" in self.models:
            whine = sum(line.power for own in hum.doubtful for line in own)
            kind, _, pool = found = judged(hum.assured)
            if kind == "speech" and whine < _LOUDEST_WHINE * np.sum(pool.whole.samples.var(axis=-1)):
                return found
        return judged(hum)

    def fitted(self, model: Model, progress: bool | None, channel: Clip, index: int) -> Signal:
        told, inputs = self.told(model, channel, [index])
        posterior = signal_fit(
            Program(told, channel, inputs), self.method, self.seed, progress, self.preferred
        )
        if self.kept is not None:
            self.kept.append(posterior)
        return posterior.signal  # type: ignore[return-value]

    def told(self, model: Any, clip: Clip, channels: list[int]) -> tuple[Any, Values]:
        """The model and inputs that say what is known of the noise, in the richest form that the model takes."""
        if self.noise_sd is not None:
            return model, {"noise_sd": self.noise_sd}
        spectrum = None if self.sample is None else self.sample.spectra[channels].mean(axis=0)
        if isinstance(model, GTF) or "kalman" in (
            self.method,
            getattr(model, "likelihood", None),
        ):  # white only
            return model, {} if spectrum is None else {"noise_sd": float(np.sqrt(spectrum.mean()))}
        if isinstance(model, TemporalModel) and model.dictionary is not None:
            model = replace(model, noise="coloured") if model.noise == "white" else model
        elif spectrum is None:  # held fixed, since atoms learned from the clip would take the noise over
            transform = model.analyse(clip).frames.transform
            spectrum = quiet_spectrum(np.abs(transform.values) ** 2, transform.frequencies)
        return model, {} if spectrum is None else {"noise_spectrum": spectrum}


def _filtered(wiener: Wiener, pool: Pool, unsure: Grid | float, _: Clip, index: int) -> Signal:
    return wiener.signal(pool.channels[index], unsure)


def _unsure(model: Any, pool: Pool, hum: Hum, sampled: bool) -> tuple[Any, float]:
    """Variance in each bin that the filter knows nothing of, and the share of the power that is kept in doubt.

    That is steady sound which a cautious model keeps, and the error in the lines that were taken out.
    """
    frames: Frames = pool.clip.features
    assert frames.background is not None
    hz, found = frames.transform.frequencies, frames.background
    cautious = model.noise == "steady" and not sampled
    disputed, error = cautious * np.maximum(found.floor - found.plain, 0), np.zeros(len(hz))
    for total, each, size in ((disputed, hum.doubtful, "power"), (error, hum.sure, "variance")):
        for line in (line for own in each for line in own):
            near = np.exp(-(((hz - line.hz) / hz[1]) ** 2))
            total += near / near.mean() * getattr(line, size) / len(pool.live)
    disputed = np.minimum(disputed, found.total)
    return np.outer(disputed + error, found.presence), float(disputed.mean() / found.total.mean())


def _trace(clip: Clip, signal: Signal) -> Float[np.ndarray, "*channels time"]:
    """A little of the removed noise, without its rumble. Noise that is left whole masks what the filter leaves."""
    transform = stft(Clip(clip.samples - signal.mean, clip.rate), 4 * max(1, round(0.016 * clip.rate)))
    audible = transform.frequencies[:, None] > _RUMBLE_HZ
    removed = istft(replace(transform, values=transform.values * audible)).samples
    ratio = np.sum(signal.mean.var(axis=-1)) / (np.sum(removed.var(axis=-1)) + 1e-300)
    return min(_LARGEST_TRACE, np.sqrt(10 ** (_TRACE_DB / 10) * ratio)) * removed


def _warn(notes: list[_Note]) -> None:
    if (share := max((note.disputed for note in notes), default=0.0)) > _DISPUTED_SHARE:
        warnings.warn(
            f"Steady sound with up to {share:.0%} of the power could be noise, or could be wanted. It was kept, "
            "and the intervals allow for both. To remove it, give a sample of the noise, or say that the "
            "kind of sound is speech.",
            stacklevel=3,
        )


def _sample(noise: Clip, clip: Clip, with_lines: bool) -> _Sample:
    if noise.duration < _SHORTEST_NOISE_SECONDS:
        raise InputError(
            f"The noise sample lasts {noise.duration:.3f} s. Give at least {_SHORTEST_NOISE_SECONDS} s."
        )
    if noise.rate < clip.rate:
        raise InputError(
            f"The noise sample, at {noise.rate} Hz, lacks the top of the recording's band at {clip.rate} Hz. "
            "Take the sample from the recording itself."
        )
    if not np.ptp(noise.samples):
        raise InputError("The noise sample is digital silence. Give a stretch in which the noise is heard.")
    samples = np.atleast_2d(resample(noise, clip.rate).samples)
    centred = Clip(samples - samples.mean(axis=1, keepdims=True), clip.rate)
    found = [lines.find(one, clip.rate) if with_lines else [] for one in np.atleast_2d(centred.samples)]
    transform = stft(without(centred, found), size=4 * max(1, round(0.012 * clip.rate)))
    power = np.sum(np.abs(transform.values) ** 2, axis=-1) * transform.hop / len(centred)
    power = np.maximum(uniform_filter1d(np.atleast_2d(power), 3 if noise.duration > 1 else 7), 0)
    spectra = power if len(power) == clip.channels else np.tile(power.mean(axis=0), (clip.channels, 1))
    return _Sample([line for own in found for line in own], spectra)
