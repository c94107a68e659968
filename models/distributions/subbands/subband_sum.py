"""The Gaussian that sums modulated AR(1) sub-bands, with its exact Kalman likelihood."""

import warnings
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Inexact
from numpyro.distributions import Distribution, constraints

from ....audio import InputError
from . import kalman, kalman_adjoint, parallel_scan
from .cascade import PLAIN, SHARP, Cascade, ar1_terms, draw_bands

# Single precision cannot hold ψ^−32 for a wide band.
_FLOAT32_BLOCK = 8
_log_likelihood = jax.jit(kalman_adjoint.log_likelihood, static_argnums=(2, 3))


class SubbandSum(Distribution):
    """A sum of amplitude-modulated complex AR(1) sub-bands in noise, as a distribution over `(time,)`.

        z[d, t] = ψ[d] exp(iω[d]) z[d, t−1] + complex Gaussian innovation       (eq. 18)
        y[t] = offset + Σ_d Re(a[d, t] z[d, t]) + N(0, noise_variance[t])       (eqs. 17, 25)

    The sub-bands start in their stationary state and are summed out exactly, at a cost linear in
    time. Use double precision (`numpyro.enable_x64()`); `fit` does so by itself.

    Args:
        omega: `(bands,)` centre frequencies ω in radians a sample.
        psi: `(bands,)` decay ψ from one sample to the next, between 0 and 1.
        variance: `(bands,)` stationary variance of each band's real part.
        noise_variance: `(time,)`.
        amplitude: `(bands, time)` modulators a. One by default. A complex one shifts the phase too.
        mask: `(time,)`, true where observed. Other samples are summed out, and may be NaN.
        offset: A constant added to every sample.
        cascade: Pass each band through AR(1) stages that decay at these relative rates, and keep its variance and
            its width at half power. With n stages its skirts fall by 6n dB an octave, at the cost of n times the bands.
        sharp: Short for the cascade (1, 2).

    >>> with jax.enable_x64(True):
    ...     tone = SubbandSum(omega=[0.3], psi=[0.99], variance=[1.0], noise_variance=np.full(100, 0.1))
    ...     tone.log_prob(tone.sample(jax.random.key(0), (3,))).shape
    (3,)
    """

    arg_constraints: ClassVar[dict[str, Any]] = {  # type: ignore[misc]
        "omega": constraints.real_vector,
        "psi": constraints.independent(constraints.unit_interval, 1),
        "variance": constraints.independent(constraints.nonnegative, 1),
        "noise_variance": constraints.independent(constraints.nonnegative, 1),
    }
    support = constraints.real_vector
    pytree_data_fields = ("omega", "psi", "variance", "noise_variance", "amplitude", "observed", "offset")
    pytree_aux_fields = ("cascade",)

    def __init__(
        self,
        omega: ArrayLike,
        psi: ArrayLike,
        variance: ArrayLike,
        noise_variance: ArrayLike,
        amplitude: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        *,
        offset: ArrayLike = 0.0,
        cascade: Cascade = PLAIN,
        sharp: bool = False,
        validate_args: bool | None = None,
    ) -> None:
        self.omega, self.psi, self.variance, self.noise_variance, self.offset = (
            jnp.asarray(value, float) for value in (omega, psi, variance, noise_variance, offset)
        )
        self.amplitude = None if amplitude is None else jnp.asarray(amplitude) * jnp.ones((), float)
        # Not `self.mask`, which is a method of every NumPyro distribution.
        self.observed = jnp.ones(self.noise_variance.shape, bool) if mask is None else jnp.asarray(mask, bool)
        self.cascade = SHARP if sharp else tuple(sorted(map(float, cascade)))
        self._check()
        super().__init__(event_shape=self.noise_variance.shape, validate_args=validate_args)

    def _check(self) -> None:
        if not self.cascade or not np.all(np.diff([0, *self.cascade]) >= 0.01 * np.array(self.cascade[-1])):
            raise InputError(f"cascade needs positive rates that differ by 1% or more, not {self.cascade}.")
        for name, axis in (("omega", "bands"), ("noise_variance", "time")):
            if (value := getattr(self, name)).ndim != 1 or value.size == 0:
                raise InputError(f"{name} must be shaped ({axis},), not {value.shape}.")
        bands, time = self.omega.shape, self.noise_variance.shape
        for name, value, shape in (
            ("psi", self.psi, bands),
            ("variance", self.variance, bands),
            ("amplitude", self.amplitude, bands + time),
            ("mask", self.observed, time),
        ):
            if value is not None and value.shape != shape:
                raise InputError(
                    f"{name} must be shaped {shape} for {bands[0]} bands and {time[0]} samples, "
                    f"not {value.shape}."
                )

    @property
    def system(self) -> kalman.System:
        """The arrays that the Kalman kernels take."""
        # Below this much noise, rounding could make the covariance indefinite and the result NaN.
        power = self.variance.sum() if self.amplitude is None else self.variance @ _squared(self.amplitude)
        noise = jnp.maximum(self.noise_variance, 100 * jnp.finfo(self.psi.dtype).eps * power)
        amplitude = None if self.amplitude is None else jnp.tile(self.amplitude, (len(self.cascade), 1))
        return kalman.System(*self.terms, noise, amplitude, self.observed)

    @property
    def terms(self) -> tuple[Float[Array, "terms"], Float[Array, "terms"], Float[Array, "terms"]]:
        """See `ar1_terms`. Term i belongs to band i modulo the number of bands."""
        return ar1_terms(self.omega, self.psi, self.variance, self.cascade)

    @property
    def mean(self) -> Float[Array, "time"]:
        return jnp.broadcast_to(self.offset, self.event_shape)

    # Shadows the property of `Distribution`, so that `variance` can be the argument of that name.
    variance: Float[Array, "bands"] = None  # type: ignore[assignment]

    def log_prob(self, value: Any, intermediates: Any = None) -> Float[Array, "*batch"]:
        if np.shape(value)[-1:] != self.event_shape:
            raise InputError(
                f"Expected {self.event_shape[0]} samples on the last axis, not {np.shape(value)}."
            )
        if np.ndim(value) == 1:
            return self._log_density(value)
        return jnp.vectorize(self._log_density, signature="(t)->()")(value)

    def _log_density(self, samples: Any) -> Float[Array, ""]:
        centred = jnp.asarray(samples, self.psi.dtype) - self.offset
        if centred.dtype == jnp.float64:
            # A cascade's terms nearly cancel, and in faint noise the parallel scan would lose them to rounding.
            system, plain = self.system, len(self.cascade) == 1
            return _log_likelihood(system, centred, kalman.BLOCK, plain and parallel_scan.suits(system))
        warnings.warn(
            "The Kalman likelihood cannot be trusted in float32: noise more than about 40 dB below "
            "the signal is lost to rounding. Call numpyro.enable_x64() first, or use fit().",
            stacklevel=2,
        )
        return _log_likelihood(self.system, centred, _FLOAT32_BLOCK, False)

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Float[Array, "*batch time"]:
        keys = jax.random.split(key, int(np.prod(sample_shape)))  # type: ignore[arg-type]
        return self.offset + lax.map(self._draw, keys).reshape(sample_shape + self.event_shape)

    def _draw(self, key: Array) -> Float[Array, "time"]:
        return self.draw_parts(key)[1]

    def draw_parts(self, key: Array) -> tuple[Float[Array, "time"], Float[Array, "time"]]:
        """Draw the signal from the prior, and the same signal in noise. Neither has the offset."""
        band_key, noise_key = jax.random.split(key)
        bands = draw_bands(self.omega, self.psi, band_key, self.event_shape[0], self.cascade)
        signal = jnp.sqrt(self.variance) @ (bands if self.amplitude is None else self.amplitude * bands).real
        return signal, signal + jnp.sqrt(self.noise_variance) * jax.random.normal(noise_key, signal.shape)


def _squared(amplitude: Inexact[Array, "bands time"]) -> Float[Array, "bands time"]:
    return (amplitude * amplitude.conj()).real
