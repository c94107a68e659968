"""Denoising one piece of a recording."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ...audio import Clip, istft, resample, stft
from ...inference import Posterior, Signal
from ...inference.kernels.learned_speech import Verdicts, speech_posterior
from ...inference.kernels.nmf import Wiener, wiener_posterior
from ...models import GTF, ISTNMF, LearnedSpeech, Model
from ...models.features.frames import Frames
from ...models.features.noise_spectrum import quiet_spectrum
from ...models.features.recording import Analysed
from ...models.parts.background import RUMBLE_HZ, own_rumble
from ...models.parts.nmf import TemporalModel
from ..channels import Pool, each_channel
from ..fits import signal_fit
from .hum import Hum, find_hum, line_spectrum, no_hum, without
from .kinds import averaged, model_for, speech_probability
from .sample import Sample
from .treble import HIGH_RATE, LOW_RATE, with_treble

Inputs = dict[str, Any]

_TRACE_DB, _LARGEST_TRACE = -37.0, 0.3  # below the sound; of the noise's amplitude
_FIRMER = 1.3  # the power of speech's gains; the ear minds the noise that a mean leaves more than a little lost speech


class Findings(NamedTuple):
    """What was found in one piece."""

    kind: str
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
        if not np.ptp(np.atleast_2d(piece.samples)[:, piece.mask], axis=1).any():
            return each_channel(piece, partial(self.fitted, self.model, progress))
        shipped = self.inferring and self.model is None and self.method is None and self.kept is None
        split = shipped and piece.rate >= HIGH_RATE and len(piece) > piece.rate / 1000
        signal = (self.in_two_bands if split else self.restored)(piece, progress)
        if self.limit_db is None:
            return signal
        return signal.shifted(
            10 ** (-self.limit_db / 20) * np.where(piece.mask, piece.samples - signal.mean, 0)
        )

    def restored(self, piece: Clip, progress: bool | None) -> Signal:
        if not self.inferring:
            return self.by_dictionary(self.model, piece, no_hum(piece), progress)[0]
        signal, found = self.averaged(piece, progress)
        self.notes.append(found)
        return signal

    def in_two_bands(self, piece: Clip, progress: bool | None) -> Signal:
        low, share = resample(piece, LOW_RATE), LOW_RATE / piece.rate
        noise_sd, sample, spectrum = self.noise_sd and self.noise_sd * share**0.5, self.sample, None
        if sample is not None:
            spectrum, kept = sample.spectra.mean(axis=0), 1 + round(share * (sample.spectra.shape[1] - 1))
            sample = sample._replace(spectra=share * sample.spectra[:, :kept])
        restored = replace(self, noise_sd=noise_sd, sample=sample).restored(low, progress)
        return with_treble(piece, low, restored, self.noise_sd, spectrum)

    def averaged(self, piece: Clip, progress: bool | None) -> tuple[Signal, Findings]:
        """Over speech and music, unless the kind is given. A line that never wavers is no part of speech."""
        hum = no_hum(piece)
        if self.noise_sd is None and piece.mask.all():
            hum = find_hum(piece, [] if self.sample is None else self.sample.lines)
        learned = isinstance(self.model, LearnedSpeech) or (
            self.model is None and self.method is None and self.kept is None
        )
        chance = np.full(len(piece), float(self.kind == "speech"))
        if self.kind is None or (self.kind == "speech" and learned):
            speech, (seconds, log_odds) = self.by_network(piece, hum.assured, progress)
            if self.kind is None:
                chance = np.interp(np.arange(len(piece)) / piece.rate, seconds, speech_probability(log_odds))
        kind = self.kind or ("speech" if chance.mean() > 0.5 else "music")
        lines = hum.assured if kind == "speech" else hum
        if not learned:
            signal, disputed = self.by_dictionary(model_for(kind, self.model), piece, lines, progress)
        elif chance.min() == 1:
            signal, disputed = speech, 0.0
        else:
            signal, disputed = self.by_dictionary(model_for(self.kind or "music"), piece, hum, progress)
            signal = averaged(speech, signal, chance) if chance.any() else signal
        return signal, Findings(kind, [line.hz for own in lines.sure for line in own], disputed)

    def by_network(self, piece: Clip, hum: Hum, progress: bool | None) -> tuple[Signal, Verdicts]:
        model = self.model if isinstance(self.model, LearnedSpeech) else LearnedSpeech()
        pool = Pool.of(without(piece, hum.sure), model.frames)
        inputs = self.with_known_noise(model, pool.clip, pool.live)[1]
        pool = pool.analysed(model.surveyed(pool.clip.features, self.noise_sd))
        wiener, verdicts = speech_posterior(model, pool.clip, inputs, progress)
        signal = _filtered(wiener, pool, line_spectrum(hum.sure, "variance", pool))
        return signal.shifted(_firmer(wiener, pool)) if self.limit_db is None else signal, verdicts

    def by_dictionary(self, model: Any, piece: Clip, hum: Hum, progress: bool | None) -> tuple[Signal, float]:
        """Or by any other model that `fit` takes. With it comes the share of the power that is kept in doubt."""
        rest, quick = without(piece, hum.sure), self.quick and self.kept is None
        added, disputed, wiener = np.zeros(1), 0.0, None
        if quick or self.inferring:
            pool = Pool.of(rest, lambda channel: replace(model, noise="white").analyse(channel).frames)
            informed, inputs = self.with_known_noise(model, pool.clip, pool.live)
            if self.inferring:
                pool = pool.analysed(informed.analyse(pool.clip, **inputs).frames)
                added, disputed = _added_variance(model, pool, hum, self.sample is not None)
            wiener = wiener_posterior(informed, pool.clip, inputs, self.seed, progress) if quick else None
        if wiener is None:
            return each_channel(rest, partial(self.fitted, model, progress)), disputed
        signal = _filtered(wiener, pool, added)
        return signal.shifted(_trace(rest, signal)) if self.limit_db is None else signal, disputed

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
        elif spectrum is None and not isinstance(model, LearnedSpeech):
            # It is held fixed, since atoms learned from the clip would take the noise over.
            transform = model.analyse(clip).frames.transform
            spectrum = quiet_spectrum(np.abs(transform.values) ** 2, transform.frequencies)
        return model, {} if spectrum is None else {"noise_spectrum": spectrum}


def _with_noise_held(model: ISTNMF, channel: Clip, inputs: Inputs) -> Analysed:
    """At the centre of its prior. At the joint mode, the atoms follow the noise's every flicker and take it over."""
    frames = model.analyse(channel, **inputs).frames
    assert frames.background is not None
    return Analysed.of(channel, replace(frames, background=frames.background._replace(known=True)))


def _filtered(wiener: Wiener, pool: Pool, added: Float[np.ndarray, "#frequency"]) -> Signal:
    """Every channel through the one filter. `added` is variance that the filter knows nothing of."""
    frames = wiener.frames
    unknown: np.ndarray | float = 0.0
    if frames.background is not None:
        unknown = np.outer(added / frames.level + _lost_rumble(wiener), frames.background.presence)
    return each_channel(pool.whole, lambda _, index: wiener.signal(pool.channels[index], unknown))


def _added_variance(model: Any, pool: Pool, hum: Hum, sampled: bool) -> tuple[Any, float]:
    """Variance at each frequency that the filter knows nothing of, and the share of the power that is kept in doubt.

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
    return disputed + error, float(disputed.mean() / found.total.mean())


def _lost_rumble(wiener: Wiener) -> Float[np.ndarray, "frequency"] | float:
    """The variance of the recording's own rumble, which goes with that of inferred noise."""
    frames, found = wiener.frames, wiener.frames.background
    if found is None or found.known:
        return 0.0
    removed = np.mean((1 - wiener.gain) ** 2 * frames.power, axis=1, where=frames.observed)
    removed *= frames.transform.frequencies < RUMBLE_HZ
    whole = float(removed.mean()) + 1e-30
    return removed * own_rumble(whole) / whole


def _firmer(wiener: Wiener, pool: Pool) -> Float[np.ndarray, "*channels time"]:
    change, shift = wiener.gain**_FIRMER - wiener.gain, np.zeros(pool.whole.samples.shape)
    for index, channel in pool.channels.items():
        transform = channel.transform
        values = change * (transform.values / channel.level**0.5).astype(np.complex64)  # half the memory
        np.atleast_2d(shift)[index] = channel.level**0.5 * istft(replace(transform, values=values)).samples
    return shift


def _trace(clip: Clip, signal: Signal) -> Float[np.ndarray, "*channels time"]:
    """A little of the removed noise, without its rumble. Noise that is left whole masks what the filter leaves."""
    transform = stft(Clip(clip.samples - signal.mean, clip.rate), 4 * max(1, round(0.016 * clip.rate)))
    audible = transform.frequencies[:, None] > RUMBLE_HZ
    removed = istft(replace(transform, values=transform.values * audible)).samples
    ratio = np.sum(signal.mean.var(axis=-1)) / (np.sum(removed.var(axis=-1)) + 1e-300)
    return min(_LARGEST_TRACE, np.sqrt(10 ** (_TRACE_DB / 10) * ratio)) * removed
