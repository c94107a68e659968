"""The spectrum of a bank of AR(1) sub-bands, and its misfit to a periodogram with a hand-written gradient."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Float

_CHUNK = 512  # bins at a time: the bands-by-bins arrays then stay in the processor's cache


class Rational(NamedTuple):
    """Each band's spectrum as (constant + slope·x) / ((x − peak)² + depth), in x = sin²(ω/2).

    This is eq. 19 over one denominator, which costs one division and stays accurate for narrow bands.
    """

    constant: Float[Array, "bands"]
    slope: Float[Array, "bands"]
    peak: Float[Array, "bands"]
    depth: Float[Array, "bands"]

    @staticmethod
    def of(
        omega: Float[Array, "bands"], psi: Float[Array, "bands"], variance: Float[Array, "bands"]
    ) -> "Rational":
        psi = jnp.maximum(psi, 1e-10 if psi.dtype == jnp.float64 else 1e-4)  # ψ divides below
        centre, tilt = jnp.sin(omega / 2) ** 2, jnp.cos(omega)
        width = (1 - psi) ** 2 / (4 * psi)
        height = variance * (1 - psi**2) / (4 * psi)
        depth = jnp.sin(omega) ** 2 * width * (1 + width)
        return Rational(height * (width + centre), height * tilt, centre - width * tilt, depth)

    def spectra(self, omega: Float[np.ndarray, "frequency"]) -> Float[Array, "bands frequency"]:
        """The paper's γ for each band's real part. Its mean over frequency is the band's variance."""
        x = np.sin(omega / 2) ** 2
        constant, slope, peak, depth = (part[:, None] for part in self)
        return (constant + slope * x) / ((x - peak) ** 2 + depth)


def misfit(
    bank: Rational,
    noise_variance: Float[Array, ""],
    omega: Float[np.ndarray, "frequency"],
    counts: Float[np.ndarray, "frequency"],
    power: Float[ArrayLike, "frequency"],
) -> Float[Array, ""]:
    """Σ_k counts[k] (log γ[k] + power[k] / γ[k])."""

    def chunks(array: ArrayLike, mode: str = "constant") -> Array:
        xp = jnp if isinstance(array, jax.core.Tracer) else np
        return jnp.asarray(xp.pad(array, (0, -len(omega) % _CHUNK), mode).reshape(-1, _CHUNK), float)

    return _misfit(
        bank, noise_variance, chunks(counts * power), chunks(np.sin(omega / 2) ** 2, "edge"), chunks(counts)
    )


@jax.custom_jvp
def _misfit(bank: Rational, noise: Array, power: Array, x: Array, counts: Array) -> Array:
    return lax.map(lambda chunk: _chunk(bank, noise, *chunk)[0], (power, x, counts)).sum()


@_misfit.defjvp
def _directional_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    bank, noise, *data = primals
    values, d_bank, d_noise, d_power = lax.map(lambda chunk: _chunk(bank, noise, *chunk), data)
    change = sum(part.sum(axis=0) @ tangent for part, tangent in zip(d_bank, tangents[0], strict=True))
    return values.sum(), change + d_noise.sum() * tangents[1] + jnp.sum(d_power * tangents[2])


def _chunk(
    bank: Rational,
    noise: Float[Array, ""],
    power: Float[Array, "chunk"],
    x: Float[Array, "chunk"],
    counts: Float[Array, "chunk"],
) -> tuple[Float[Array, ""], Rational, Float[Array, ""], Float[Array, "chunk"]]:
    """The misfit of some bins, and its gradient in the bank, the noise and the power."""
    distance = x - bank.peak[:, None]
    reciprocal = 1 / (distance**2 + bank.depth[:, None])
    spectrum = bank.constant @ reciprocal + x * (bank.slope @ reciprocal) + noise
    d_spectrum = (counts - power / spectrum) / spectrum
    steepness = (bank.constant[:, None] + bank.slope[:, None] * x) * reciprocal**2
    d_bank = Rational(
        constant=reciprocal @ d_spectrum,
        slope=reciprocal @ (d_spectrum * x),
        peak=2 * (steepness * distance) @ d_spectrum,
        depth=-(steepness @ d_spectrum),
    )
    return jnp.sum(counts * jnp.log(spectrum) + power / spectrum), d_bank, d_spectrum.sum(), 1 / spectrum
