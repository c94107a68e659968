"""A recording as a power spectrogram, and the Itakura-Saito likelihood of one."""

from dataclasses import dataclass
from functools import lru_cache
from math import lgamma, log
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import Array
from jaxtyping import Bool, Complex, Float
from numpyro.distributions import Distribution, constraints

from ..audio import STFT, Clip, stft
from ..audio.autoregression import quick_fill
from ..audio.spectrum import frames as cut_frames
from .base import FLOOR_DB
from .subband_sum import SubbandSum

HOP_SECONDS = 0.016
FLOOR = 10 ** (FLOOR_DB / 10)
_MOST_MISSING = 0.3  # of a window's energy; a frame that lacks more is dropped


@dataclass(frozen=True, eq=False)
class Frames:
    """The STFT of a recording less its offset. Variances are in units of `level`, the clean signal's."""

    transform: STFT
    observed: Bool[np.ndarray, "frames"]
    offset: float
    level: float

    @property
    def power(self) -> Float[np.ndarray, "frequency frames"]:
        return np.abs(self.transform.values) ** 2 / self.level + FLOOR

    @property
    def weight(self) -> float:
        """Overlapping frames hold each sample several times, so each counts for only this much."""
        return self.transform.hop / len(self.transform.window)

    @property
    def frame_rate(self) -> float:
        return self.transform.rate / self.transform.hop


@lru_cache(maxsize=2)  # a program runs several times on one clip
def analyse(clip: Clip, offset: float, overlap: int) -> tuple[STFT, Bool[np.ndarray, "frames"]]:
    """The STFT in Hann windows of `overlap` hops, with short gaps filled roughly, and which frames to trust."""
    samples = quick_fill(clip.samples - offset, clip.mask, clip.rate)
    hop = scipy.fft.next_fast_len(max(2, round(HOP_SECONDS * clip.rate)), real=False)
    transform = stft(Clip(samples, clip.rate), overlap * hop, hop)
    if clip.mask.all():
        return transform, np.ones(transform.values.shape[-1], bool)
    return transform, cut_frames(1.0 - clip.mask, overlap * hop, hop) @ transform.window**2 <= _MOST_MISSING


class Spectrogram(Distribution):
    """Power in each bin, gamma-distributed around the variance of signal plus noise.

        log p = −weight Σ [log V + power / V] + constant,    V = signal + noise         (eq. 23)

    This is the likelihood of complex Gaussian coefficients, raised to the power `frames.weight`. If
    `exact` is given, it is the waveform's distribution, which this one approximates.
    """

    support = constraints.independent(constraints.positive, 2)
    pytree_data_fields = ("signal", "noise", "exact")
    pytree_aux_fields = ("frames",)

    def __init__(
        self,
        signal: Float[Array, "frequency frames"],
        noise: Float[Array, "#frequency #frames"],
        frames: Frames,
        exact: SubbandSum | None = None,
    ) -> None:
        self.signal, self.noise, self.frames, self.exact = signal, noise + FLOOR, frames, exact
        super().__init__(event_shape=signal.shape, validate_args=False)

    @property
    def mean(self) -> Float[Array, "frequency frames"]:
        return self.signal + self.noise

    def log_prob(self, value: Any, intermediates: Any = None) -> Float[Array, "*batch"]:
        weight, observed, variance = self.frames.weight, self.frames.observed.astype(float), self.mean
        xp: Any = jnp if isinstance(value, jax.core.Tracer) else np
        base = ((weight - 1) * xp.log(value) + weight * log(weight) - lgamma(weight)).sum(axis=-2)
        return (base - weight * (jnp.ones(len(variance)) @ (jnp.log(variance) + value / variance))) @ observed

    def sample(
        self, key: Array | None, sample_shape: tuple[int, ...] = ()
    ) -> Float[Array, "*batch frequency frames"]:
        weight = self.frames.weight
        return jax.random.gamma(key, weight, sample_shape + self.event_shape) / weight * self.mean  # type: ignore[arg-type]

    def sound(self, key: Array) -> Float[Array, "time"]:
        """A waveform with these variances: independent frames, windowed and overlapped."""
        if self.exact is not None:
            return self.exact.sample(key)
        transform = self.frames.transform
        white = jnp.fft.rfft(
            jax.random.normal(key, (self.event_shape[1], len(transform.window))), norm="ortho"
        )
        return synthesise(white.T * jnp.sqrt(self.frames.level * self.mean), transform)


def synthesise(
    values: Complex[Array, "*lead frequency frames"], transform: STFT
) -> Float[Array, "*lead time"]:
    """Window and overlap independent frames, keeping their variance."""
    window, hop, count = transform.window, transform.hop, values.shape[-1]
    pieces = jnp.fft.irfft(values.mT, len(window), norm="ortho") * window
    places = hop * np.arange(count)[:, None] + np.arange(len(window))
    kept = slice(len(window) - hop, len(window) - hop + transform.length)
    energy = np.bincount(places.ravel(), np.tile(window**2, count))
    return jnp.zeros((*values.shape[:-2], len(energy))).at[..., places].add(pieces)[..., kept] / np.sqrt(
        energy[kept]
    )
