"""What models of several sources in several channels have in common."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Complex, Float, Int
from numpyro.distributions import Distribution

from ..audio import STFT, Clip, InputError, stft
from .base import MIN_SAMPLES, clip_of


@dataclass(frozen=True, eq=False)
class Layout:
    """What turns sources' coefficients back into sound.

    Attributes:
        transform: The mixture's STFT.
        level: Its unit of amplitude within the model.
        gain: Each source's own signal is this many times its coefficients.
        delay: And this many samples earlier.
        surviving: The share of the coefficients' error variance that reaches the waveform.
    """

    transform: STFT
    level: float
    gain: Float[np.ndarray, "sources"]
    delay: Int[np.ndarray, "sources"]
    surviving: float


class Split(NamedTuple):
    """The Gaussian moments of each source's coefficients, and of its image in each channel."""

    mean: Complex[Array, "sources frequency frames"]
    variance: Float[Array, "sources frequency frames"]
    image_mean: Complex[Array, "sources channels frequency frames"]
    image_variance: Float[Array, "sources channels frequency frames"]


class Separable(Distribution):
    """The distribution of a mixture, with its sources summed out. `Posterior.sources` reads them back."""

    layout: Layout

    @abstractmethod
    def split(self, value: Any) -> Split:
        """The sources' moments, given the observed value."""

    @abstractmethod
    def draw_sources(self, value: Any, key: Array) -> tuple[Array, Array]:
        """One joint draw of the sources' coefficients, and of their images."""


def mixture_clip(data: Any, rate: int | None = None) -> Clip:
    """The data as a clip of several channels that has something in it."""
    clip = clip_of(data, rate)
    what = clip.name or "The recording"
    if clip.channels < 2:
        raise InputError(
            f"{what} is mono, and sources are told apart by where they are. Give two or more channels."
        )
    if not clip.mask.all():
        raise InputError(f"{what} has gaps or hidden blocks, which this model cannot take. Inpaint it first.")
    if len(clip) < MIN_SAMPLES:
        raise InputError(f"{what} has {len(clip)} samples. At least {MIN_SAMPLES} are needed.")
    if not np.ptp(clip.samples, axis=1).any():
        raise InputError(f"{what} is silent or constant, so it holds no sources. Use another part.")
    return clip


@lru_cache(maxsize=2)  # a program runs several times on one clip
def centred_stft(clip: Clip, size: int, hop: int, window: str) -> STFT:
    """A constant offset belongs to no source."""
    return stft(Clip(clip.samples - clip.samples.mean(axis=1, keepdims=True), clip.rate), size, hop, window)
