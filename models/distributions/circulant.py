"""The stationary sum of sub-bands, with the FFT likelihood."""

from math import log, pi
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from ...audio import InputError
from ..features.periodogram import bin_counts
from ..features.recording import constant
from .subband_sum import SubbandSum
from .whittle import Rational, misfit


class CirculantSubbandSum(SubbandSum):
    """`SubbandSum` with constant noise and no gaps, wrapped round so that the FFT diagonalises it.

        log p(y) = −½ Σ_k [log 2πγ[k] + |FFT(y)[k]|² / (T γ[k])]                (eq. 16)

    It differs from `SubbandSum` only in joining the clip's end to its start, which matters little
    when the clip is much longer than the reciprocal of every bandwidth.

    Args:
        noise_variance: One number.
        length: The number of samples T.
    """

    pytree_data_fields = ("noise_floor",)  # type: ignore[assignment]

    def __init__(
        self,
        omega: ArrayLike,
        psi: ArrayLike,
        variance: ArrayLike,
        noise_variance: ArrayLike,
        length: int,
        *,
        offset: ArrayLike = 0.0,
        sharp: bool = False,
        validate_args: bool | None = None,
    ) -> None:
        if jnp.ndim(noise_variance) != 0:
            raise InputError("The FFT likelihood takes one noise variance. Use SubbandSum if it varies.")
        noise = jnp.full(length, noise_variance)
        super().__init__(omega, psi, variance, noise, offset=offset, sharp=sharp, validate_args=validate_args)
        self.noise_floor = jnp.asarray(noise_variance, float)

    def spectrum(self) -> Float[Array, "frequency"]:
        """γ at the frequencies of `numpy.fft.rfft`: the eigenvalues of the covariance."""
        grid = 2 * pi * np.fft.rfftfreq(self.event_shape[0])
        return Rational.of(*self.terms).total(grid) + self.noise_floor

    def _log_density(self, samples: Any) -> Float[Array, ""]:
        length, bank = len(samples), Rational.of(*self.terms)
        # NumPy transforms fixed data once; JAX would do it again at every step of a sampler.
        xp: Any = jnp if isinstance(samples, jax.core.Tracer) else np
        samples = xp.asarray(samples)
        mean = samples.mean(keepdims=True)
        power = xp.abs(xp.fft.rfft(samples - mean)) ** 2 / length
        grid = 2 * pi * np.fft.rfftfreq(length)
        # The offset touches only the bin at zero frequency.
        at_zero = bank.spectra(grid[:1]).sum() + self.noise_floor
        total = misfit(bank, self.noise_floor, grid, bin_counts(length), power)
        return -0.5 * (
            total + constant(length) * (jnp.sum((mean - self.offset) ** 2) / at_zero + log(2 * pi))
        )

    def _draw(self, key: Array) -> Float[Array, "time"]:
        white = jnp.fft.rfft(jax.random.normal(key, self.event_shape, self.psi.dtype))
        return jnp.fft.irfft(jnp.sqrt(self.spectrum()) * white, self.event_shape[0])
