"""Removing noise."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.ndimage import uniform_filter1d

from ..audio import Clip, InputError, resample, stft
from ..audio.errors import finite_number, seed_number
from ..inference import Posterior, Signal
from ..inference.core.program import Program
from ..inference.kernels.nmf import piecewise
from ..models import GTF, ISTNMF, Dictionary, Model
from ..models.features.noise_spectrum import quiet_spectrum
from ..models.parts.nmf import NMFModel, TemporalModel
from . import pieces
from .channels import Restoration, each_channel, posterior_list, restoration
from .fits import check_method, checked_clip, signal_fit

_SHORTEST_NOISE_SECONDS = 0.1


def denoise(
    clip: Clip,
    *,
    noise_sd: float | None = None,
    noise: Clip | None = None,
    model: Model | None = None,
    method: str | None = None,
    seed: int = 0,
    progress: bool | None = None,
    keep_posteriors: bool = False,
) -> Restoration:
    """The posterior of a recording without its noise, at the recording's own rate. Channels are treated apart.

    With neither `noise_sd` nor `noise`, the noise's spectrum is inferred from the recording, afresh
    for each half minute of a long one.

    Args:
        noise_sd: The standard deviation of white noise, if known.
        noise: A recording of the noise alone, at least 0.1 s long.
        model: `GTF`, `ISNMF`, `ISTNMF` or `GTFTNMF`. The default is `ISTNMF` with the shipped
            speech dictionary, which also suits music.
        method: One of the model's methods. For `ISTNMF` with a dictionary the default is "langevin", in
            short chains that are faster than real time unless the program's priors were edited.
        keep_posteriors: Fit a clip of up to 33 s whole, by `fit`, and keep that in the result's `posteriors`.
            The chains are then longer, and take several times as long.

    >>> from audiobayes.audio import example
    >>> signal = denoise(example("speech").cut(0, 0.9))
    >>> signal.mean.shape, signal.interval(0.9).shape
    ((14400,), (2, 14400))
    """
    clip, seed = checked_clip(clip), seed_number(seed)
    model = ISTNMF(dictionary=Dictionary.speech()) if model is None else model
    if not isinstance(model, GTF | NMFModel):
        raise InputError(f"{model!r} cannot denoise. Use GTF, ISNMF, ISTNMF or GTFTNMF.")
    preferred = ("langevin",) if isinstance(model, ISTNMF) and model.dictionary is not None else ()
    check_method(model, method, preferred)
    quick, kept = bool(preferred) and method in (None, "langevin"), posterior_list(clip, keep_posteriors)
    if noise_sd is not None and noise is not None:
        raise InputError("Give the noise's standard deviation or a sample of it, not both.")
    if quick and not clip.mask.all():
        raise InputError("The clip has gaps. Fill them first, with denoise(inpaint(clip).clip).")
    if noise_sd is not None:
        noise_sd = finite_number("noise_sd", noise_sd, above=0)
    spectra = None if noise is None else _noise_spectra(checked_clip(noise, "The noise sample"), clip)

    task = _Denoiser(model, method, preferred, quick, noise_sd, spectra, seed, kept)
    return restoration(pieces.in_pieces(clip, task, "denoising", progress), kept)


@dataclass(frozen=True)
class _Denoiser:
    """What is done to each piece of a recording."""

    model: Model
    method: str | None
    preferred: tuple[str, ...]
    quick: bool
    noise_sd: float | None
    spectra: Float[np.ndarray, "channels frequency"] | None
    seed: int
    kept: list[Posterior] | None

    def __call__(self, piece: Clip, progress: bool | None) -> Signal:
        return each_channel(piece, partial(self.channel, progress=progress))

    def channel(self, channel: Clip, index: int, progress: bool | None) -> Signal:
        spectrum = None if self.spectra is None else self.spectra[index]
        model, inputs = _tell_noise(self.model, self.method, channel, self.noise_sd, spectrum)
        program = Program(model, channel, inputs)
        if self.quick and self.kept is None and (signal := piecewise.signal(program, self.seed, progress)):
            return signal
        posterior = signal_fit(program, self.method, self.seed, progress, self.preferred)
        if self.kept is not None:
            self.kept.append(posterior)
        return posterior.signal  # type: ignore[return-value]


def _tell_noise(
    model: Any,
    method: str | None,
    clip: Clip,
    sd: float | None,
    spectrum: Float[np.ndarray, "frequency"] | None,
) -> tuple[Any, dict[str, Any]]:
    """The model and inputs that say what is known of the noise, in the richest form that the model takes."""
    if sd is not None:
        return model, {"noise_sd": sd}
    if isinstance(model, GTF) or "kalman" in (method, getattr(model, "likelihood", None)):  # white noise only
        return model, {} if spectrum is None else {"noise_sd": float(np.sqrt(spectrum.mean()))}
    if isinstance(model, TemporalModel) and model.dictionary is not None:
        model = replace(model, noise="coloured")
    elif spectrum is None:  # held fixed, since atoms learned from the clip would take the noise over
        transform = model.analyse(clip).frames.transform
        spectrum = quiet_spectrum(np.abs(transform.values) ** 2, transform.frequencies)
    return model, {} if spectrum is None else {"noise_spectrum": spectrum}


def _noise_spectra(noise: Clip, clip: Clip) -> Float[np.ndarray, "channels frequency"]:
    if noise.duration < _SHORTEST_NOISE_SECONDS:
        raise InputError(
            f"The noise sample lasts {noise.duration:.3f} s. Give at least {_SHORTEST_NOISE_SECONDS} s."
        )
    if noise.rate < clip.rate:
        raise InputError(
            f"The noise sample, at {noise.rate} Hz, lacks the top of the recording's band at {clip.rate} Hz. "
            "Take the sample from the recording itself."
        )
    samples = np.atleast_2d(resample(noise, clip.rate).samples)
    centred = Clip(samples - samples.mean(axis=1, keepdims=True), clip.rate)
    if not np.ptp(noise.samples):
        raise InputError("The noise sample is digital silence. Give a stretch in which the noise is heard.")
    transform = stft(centred, size=4 * max(1, round(0.012 * clip.rate)))
    power = np.sum(np.abs(transform.values) ** 2, axis=-1) * transform.hop / len(centred)
    power = np.maximum(uniform_filter1d(np.atleast_2d(power), 3 if noise.duration > 1 else 7), 0)
    return power if len(power) == clip.channels else np.tile(power.mean(axis=0), (clip.channels, 1))
