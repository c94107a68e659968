"""The Itakura-Saito likelihood of a power spectrogram."""

from math import lgamma, log
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpyro.distributions import Distribution, constraints

from ...audio import InputError
from ..features.frames import FLOOR, Frames, synthesise
from .subbands.subband_sum import SubbandSum


class Spectrogram(Distribution):
    """Power in each bin, gamma-distributed around the variance of signal plus noise.

        log p = −weight Σ [log V + power / V] + constant,    V = signal + noise         (eq. 23)

    This is the likelihood of complex Gaussian coefficients, raised to the power `weight`, which is the hop over
    the window's length. Observe `frames.power`. A program that does gets a signal, and scores on hidden blocks.

    Args:
        signal: `(frequency, frame)`, the variance of the clean sound, in the units of `frames.power`.
        noise: The variance of the noise. It is broadcast to that shape.
        frames: From `frames_of`.
        exact: The waveform's distribution, if this one approximates it.
    """

    support = constraints.independent(constraints.positive, 2)
    dims = ("frequency", "frame")
    pytree_data_fields = ("signal", "noise", "exact")
    pytree_aux_fields = ("frames",)

    def __init__(
        self,
        signal: Float[Array, "frequency frames"],
        noise: Float[Array, "#frequency #frames"],
        frames: Frames,
        exact: SubbandSum | None = None,
    ) -> None:
        if jnp.shape(signal) != (shape := frames.transform.values.shape):
            raise InputError(f"signal must be shaped like frames.power, {shape}, not {jnp.shape(signal)}.")
        noise = noise if jnp.ndim(noise) == 2 else jnp.atleast_2d(noise)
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
