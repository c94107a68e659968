"""Denoising one piece of a recording."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ...audio import Clip, istft, stft
from ...inference import Posterior, Signal
from ...inference.kernels.nmf import Wiener, wiener_posterior
from ...models import GTF, ISTNMF, Model
from ...models.features.background import believed
from ...models.features.frames import Frames
from ...models.features.noise_spectrum import known_spectrum, quiet_spectrum
from ...models.features.recording import Analysed
from ...models.parts.background import RUMBLE_HZ, own_rumble
from ...models.parts.nmf import TemporalModel
from ..channels import Pool, each_channel
from ..fits import signal_fit
from .hum import Hum, find_hum, line_spectrum, no_hum, without
from .kinds import Choice, likeliest, model_for
from .sample import Sample

Inputs = dict[str, Any]
Grid = Float[np.ndarray, "frequency frames"]

_TRACE_DB, _LARGEST_TRACE = -37.0, 0.3  # below the sound; of the noise's amplitude
_LOUDEST_WHINE = 10  # times the power of all else; a louder line is what the recording is of
_LINE_ERROR = 10  # times its posterior variance, which a line's error can reach under a held partial


class Findings(NamedTuple):
    """What was found in one piece."""

    choice: Choice
    hum_hz: list[float]
    disputed: float  # the share of its power that is kept and may be noise


@dataclass(frozen=True)
class Denoiser:
    """What is done to each piece of a recording. `model` and `kind` are None unless the user gave them."""

    model: Any
    kind: str | None
    inferring: bool  # whether the noise is surveyed and inferred; if not, the model is fitted as it is
    method: str | None
    preferred: tuple[str, ...]
    quick: bool
    noise_sd: float | None
    sample: Sample | None
    limit_db: float | None
    seed: int
    kept: list[Posterior] | None
    notes: list[Findings] = field(default_factory=list)

    def __call__(self, piece: Clip, progress: bool | None) -> Signal:
        model: Model = self.model or model_for("speech")
        if not np.ptp(np.atleast_2d(piece.samples)[:, piece.mask], axis=1).any():
            return each_channel(piece, partial(self.fitted, model, progress))
        rest, pool, added, wiener = piece, None, np.zeros(()), None
        if self.inferring:
            choice, hum, pool = self.surveyed(piece)
            model, rest = model_for(choice.kind, self.model), pool.whole
            added, disputed = _added_variance(model, pool, hum, self.sample is not None)
            self.notes.append(Findings(choice, [line.hz for own in hum.sure for line in own], disputed))
        if self.quick and self.kept is None:
            pool = pool or Pool.of(piece, self.model)
            informed, inputs = self.with_known_noise(model, pool.clip, pool.live)
            wiener = wiener_posterior(informed, pool.clip, inputs, self.seed, progress)
        if pool is None or wiener is None:
            signal = each_channel(rest, partial(self.fitted, model, progress))
        else:
            added = added / wiener.frames.level + _lost_rumble(wiener)
            signal = each_channel(rest, partial(_filtered, wiener, pool, added))
        if self.limit_db is not None:
            removed = np.where(piece.mask, piece.samples - signal.mean, 0)
            return signal.shifted(10 ** (-self.limit_db / 20) * removed)
        return signal if wiener is None else signal.shifted(_trace(rest, signal))

    def surveyed(self, piece: Clip) -> tuple[Choice, Hum, Pool]:
        """The kind of sound, the lines that are noise, and the piece without them."""
        hum = no_hum(piece)
        if self.noise_sd is None and piece.mask.all():
            hum = find_hum(piece, [] if self.sample is None else self.sample.lines)

        vouched = self.sample is not None and self.sample.matches(hum)

        def pooled(clip: Clip, model: ISTNMF) -> tuple[Pool, Inputs]:
            pool = Pool.of(clip, model)
            inputs = self.with_known_noise(model, pool.clip, pool.live)[1]
            frames = model.analyse(pool.clip, **inputs).frames  # kept, so that the noise is surveyed once
            if vouched and frames.background is not None:
                left = _LINE_ERROR * line_spectrum(hum.sure, "variance", pool)
                given = known_spectrum(None, inputs["noise_spectrum"], frames.transform.frequencies)
                assert given is not None
                frames = replace(frames, background=believed(frames.background, 2 * given + left))
            return pool.analysed(frames), inputs

        def judged(hum: Hum) -> tuple[Choice, Hum, Pool]:
            pool, inputs = pooled(without(piece, hum.sure), model_for("speech"))
            choice = Choice(self.kind) if self.kind else likeliest(pool.clip, inputs, self.seed)
            if self.model is not None:
                pool = pooled(pool.whole, model_for(choice.kind, self.model))[0]
            return choice, hum, pool

        # A line that never wavers is no part of speech.
        if any(hum.doubtful) and self.kind in (None, "speech"):
            whine = sum(line.power for own in hum.doubtful for line in own)
            choice, _, pool = found = judged(hum.assured)
            if choice.kind == "speech" and whine < _LOUDEST_WHINE * np.sum(pool.whole.samples.var(axis=-1)):
                return found
        return judged(hum)

    def fitted(self, model: Model, progress: bool | None, channel: Clip, index: int) -> Signal:
        informed, inputs = self.with_known_noise(model, channel, [index])
        if self.method == "map" and getattr(informed, "infers_noise", False):
            channel = _with_noise_held(informed, channel, inputs)
        posterior = signal_fit(informed, channel, self.method, self.seed, progress, self.preferred, **inputs)
        if self.kept is not None:
            self.kept.append(posterior)
        return posterior.signal  # type: ignore[return-value]

    def with_known_noise(self, model: Any, clip: Clip, channels: list[int]) -> tuple[Any, Inputs]:
        """The model and inputs that say what is known of the noise, in the richest form that the model takes."""
        if self.noise_sd is not None:
            return model, {"noise_sd": self.noise_sd}
        spectrum = None if self.sample is None else self.sample.spectra[channels].mean(axis=0)
        only_white = isinstance(model, GTF) or "kalman" in (self.method, getattr(model, "likelihood", None))
        if only_white:
            return model, {} if spectrum is None else {"noise_sd": float(np.sqrt(spectrum.mean()))}
        if isinstance(model, TemporalModel) and model.dictionary is not None:
            model = replace(model, noise="coloured") if model.noise == "white" else model
        elif spectrum is None:  # held fixed, since atoms learned from the clip would take the noise over
            transform = model.analyse(clip).frames.transform
            spectrum = quiet_spectrum(np.abs(transform.values) ** 2, transform.frequencies)
        return model, {} if spectrum is None else {"noise_spectrum": spectrum}


def _with_noise_held(model: ISTNMF, channel: Clip, inputs: Inputs) -> Analysed:
    """At the centre of its prior. At the joint mode, the atoms follow the noise's every flicker and take it over."""
    frames = model.analyse(channel, **inputs).frames
    assert frames.background is not None
    return Analysed.of(channel, replace(frames, background=frames.background._replace(known=True)))


def _filtered(wiener: Wiener, pool: Pool, added: Grid | float, _: Clip, index: int) -> Signal:
    return wiener.signal(pool.channels[index], added)


def _added_variance(model: Any, pool: Pool, hum: Hum, sampled: bool) -> tuple[Any, float]:
    """Variance in each bin that the filter knows nothing of, and the share of the power that is kept in doubt.

    That is steady sound which a cautious model keeps, and the error in the lines that were taken out.
    """
    frames: Frames = pool.clip.features
    assert frames.background is not None
    found = frames.background
    cautious = model.noise == "steady" and not sampled
    disputed = cautious * np.maximum(found.floor - found.plain, 0) + line_spectrum(
        hum.doubtful, "power", pool
    )
    error = line_spectrum(hum.sure, "variance", pool)
    disputed = np.minimum(disputed, found.total)
    return np.outer(disputed + error, found.presence), float(disputed.mean() / found.total.mean())


def _lost_rumble(wiener: Wiener) -> Grid | float:
    """The variance in each bin of the recording's own rumble, which goes with that of inferred noise."""
    frames, found = wiener.frames, wiener.frames.background
    if found is None or found.known:
        return 0.0
    removed = np.mean((1 - wiener.gain) ** 2 * frames.power, axis=1, where=frames.observed)
    removed *= frames.transform.frequencies < RUMBLE_HZ
    whole = float(removed.mean()) + 1e-30
    return np.outer(removed * own_rumble(whole) / whole, found.presence)


def _trace(clip: Clip, signal: Signal) -> Float[np.ndarray, "*channels time"]:
    """A little of the removed noise, without its rumble. Noise that is left whole masks what the filter leaves."""
    transform = stft(Clip(clip.samples - signal.mean, clip.rate), 4 * max(1, round(0.016 * clip.rate)))
    audible = transform.frequencies[:, None] > RUMBLE_HZ
    removed = istft(replace(transform, values=transform.values * audible)).samples
    ratio = np.sum(signal.mean.var(axis=-1)) / (np.sum(removed.var(axis=-1)) + 1e-300)
    return min(_LARGEST_TRACE, np.sqrt(10 ** (_TRACE_DB / 10) * ratio)) * removed
