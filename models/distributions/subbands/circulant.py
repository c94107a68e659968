"""The stationary sum of sub-bands, with the FFT likelihood where it has no gaps."""

from math import log, pi
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from ....audio import InputError
from ...features.periodogram import bin_counts
from ...features.recording import constant
from .cascade import PLAIN, Cascade
from .subband_sum import SubbandSum
from .whittle import Rational, misfit


class StationarySubbandSum(SubbandSum):
    """A `SubbandSum` with gaps, which is known to have constant noise and no modulators.

    Its density is the Kalman filter's. But with its gaps filled it would be a `CirculantSubbandSum`, so a sampler
    can draw the missing samples and then use the FFT.

    Args:
        noise_variance: One number.
        mask: Fixed in advance.
    """

    pytree_aux_fields = ("packed_mask",)  # type: ignore[assignment]

    def __init__(
        self,
        omega: ArrayLike,
        psi: ArrayLike,
        variance: ArrayLike,
        noise_variance: ArrayLike,
        mask: Bool[np.ndarray, "time"],
        *,
        offset: ArrayLike = 0.0,
        cascade: Cascade = PLAIN,
    ) -> None:
        noise = jnp.full(len(mask), noise_variance)
        super().__init__(omega, psi, variance, noise, mask=mask, offset=offset, cascade=cascade)
        self.packed_mask = np.asarray(mask, bool).tobytes()  # as bytes, so that JAX can compare it

    def wrapped(self, length: int) -> "CirculantSubbandSum":
        """The same bands and noise round a circle of so many samples, with no offset."""
        return CirculantSubbandSum(
            self.omega, self.psi, self.variance, self.noise_variance[0], length, cascade=self.cascade
        )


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
        cascade: Cascade = PLAIN,
        sharp: bool = False,
        validate_args: bool | None = None,
    ) -> None:
        if jnp.ndim(noise_variance) != 0:
            raise InputError("The FFT likelihood takes one noise variance. Use SubbandSum if it varies.")
        noise = jnp.full(length, noise_variance)
        super().__init__(
            omega,
            psi,
            variance,
            noise,
            offset=offset,
            cascade=cascade,
            sharp=sharp,
            validate_args=validate_args,
        )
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
