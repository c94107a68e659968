"""A program's data: checking a recording, and measuring its level."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from ...audio import Clip, InputError
from ...audio.clip import runs
from ...audio.errors import whole_number

MIN_SAMPLES = 32
LONGEST_HIDDEN = 128  # a hidden block is one block of the Kalman filter, and ψ^−length must not overflow
FLOOR_DB = -100.0  # with no noise at all, a pure tone or digital silence has an infinite density
_PRIOR_RATE = 16000
PRIOR_LEVEL_DB = -26.0  # the usual level of speech


class Waveform(NamedTuple):
    """A mono recording as a program sees it. For prior draws, `samples` is None."""

    samples: Float[ArrayLike, "time"] | None
    mask: Bool[np.ndarray, "time"]
    rate: int
    offset: Any
    level_db: Any


def waveform(clip: Any, rate: int | None, length: int | None, reference_db: float | None) -> Waveform:
    """Read a program's data: a `Clip`, an array with its rate, or nothing.

    With no `reference_db`, offset and level are measured on the observed samples, so that a
    quieter or shifted copy of a recording gives the same posterior, scaled or shifted.
    """
    offset: Any
    level_db: Any
    if clip is None:
        rate, length = prior_size(rate, length)
        mask = np.ones(length, bool)
        return Waveform(None, mask, rate, 0.0, PRIOR_LEVEL_DB if reference_db is None else reference_db)
    if isinstance(clip, jax.core.Tracer) and rate is not None:
        samples, mask = clip, np.ones(len(clip), bool)
        offset, level_db = jnp.mean(clip), 10 * jnp.log10(jnp.var(clip))
    else:
        clip = mono_clip(clip, rate)
        samples, mask, rate = clip.samples * clip.mask, clip.mask, clip.rate
        offset, level_db = measure(clip) if reference_db is None else (0.0, 0.0)
    if length not in (None, len(mask)):
        raise InputError(f"length={length} is for prior draws; this clip has {len(mask)} samples.")
    if reference_db is not None:
        offset, level_db = 0.0, reference_db
    return Waveform(samples, mask, rate, constant(offset), constant(level_db))


def prior_size(rate: int | None, length: int | None) -> tuple[int, int]:
    """The rate and length of a prior draw: by default a second at 16 kHz."""
    rate = whole_number("rate", _PRIOR_RATE if rate is None else rate)
    return rate, whole_number("length", rate if length is None else length)


def constant(value: Any) -> Float[jax.Array, "*shape"]:
    """A value that depends on the data. Held as an array, it is not baked into the compiled program."""
    if isinstance(value, jax.core.Tracer):
        return value  # type: ignore[return-value]
    return jnp.asarray(np.asarray(value, float)[None])[0]


def clip_of(data: Any, rate: int | None) -> Clip:
    """A clip as it is, or an array with its rate."""
    if not isinstance(data, Clip):
        if isinstance(data, str) or hasattr(data, "__fspath__"):
            raise InputError(f"Got the path {data}, not audio. Read it first with audiobayes.audio.load.")
        if rate is None:
            raise InputError("An array has no sampling rate. Pass Clip(samples, rate), or add rate=...")
        data = Clip(data, rate)
    elif rate not in (None, data.rate):
        raise InputError(f"rate={rate} contradicts the clip's {data.rate} Hz. Use resample to change it.")
    return data


def mono_clip(data: Any, rate: int | None) -> Clip:
    """The data as a mono clip that is long enough to fit."""
    data = clip_of(data, rate)
    if data.channels != 1:
        raise InputError(f"This model takes one channel, not {data.channels}. Use clip.mono().")
    if (count := int(data.mask.sum())) < MIN_SAMPLES:
        raise InputError(f"The clip has {count} observed samples. At least {MIN_SAMPLES} are needed.")
    return data


def mixture_clip(data: Any, rate: int | None = None, hiding: bool = False) -> Clip:
    """The data as a clip of several channels that has something in it.

    With `hiding` it may have hidden blocks, which reach a program as short gaps.
    """
    clip = clip_of(data, rate)
    what = clip.name or "The recording"
    if clip.channels < 2:
        raise InputError(
            f"{what} is mono, and sources are told apart by where they are. Give two or more channels."
        )
    if np.diff(runs(~clip.mask)).max(initial=0) > LONGEST_HIDDEN * hiding:
        raise InputError(f"{what} has gaps or hidden blocks, which this model cannot take. Inpaint it first.")
    if len(clip) < MIN_SAMPLES:
        raise InputError(f"{what} has {len(clip)} samples. At least {MIN_SAMPLES} are needed.")
    if not np.ptp(clip.samples[:, clip.mask], axis=1).any():
        raise InputError(f"{what} is silent or constant, so it holds no sources. Use another part.")
    return clip


def scorable_mixture(data: Any, rate: int | None) -> Clip:
    """The mixture that `fit` is given. It may have hidden blocks, but true gaps would pass for sound."""
    clip = clip_of(data, rate)
    mixture_clip(clip.revealed() if len(clip.hidden) else clip)
    return clip


def measure(clip: Clip) -> tuple[float, float]:
    """The mean of the observed samples, and their variance in dB."""
    observed = clip.samples[clip.mask]
    if np.ptp(observed) == 0:
        raise InputError("The recording is silent or constant, so there is nothing to fit. Use another part.")
    return float(observed.mean()), float(10 * np.log10(observed.var()))


def known_noise_variance(noise_sd: Any, length: int) -> Float[np.ndarray, "*time"]:
    """The square of a standard deviation given as one number or one a sample."""
    sd = np.asarray(noise_sd, float)
    if sd.shape not in ((), (length,)):
        raise InputError(f"noise_sd must be one number or {length}, one a sample, not shaped {sd.shape}.")
    if not np.all(np.isfinite(sd) & (sd > 0)):
        raise InputError("noise_sd must be positive and finite. Mark unusable samples as gaps instead.")
    return sd**2


class Analysed(Clip):
    """A piece of a recording that brings its features along.

    A task reads a piece on the terms of the whole recording, and pads it to a size that is compiled already.
    """

    features: Any = None

    @staticmethod
    def of(clip: Clip, features: Any) -> "Analysed":
        piece = Analysed(clip.samples, clip.rate, clip.mask)
        piece.__dict__["features"] = features
        return piece
