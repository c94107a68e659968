"""The spectrum of a bank of AR(1) sub-bands, and its misfit to a periodogram with a hand-written gradient."""

from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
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

    def total(self, omega: Float[np.ndarray, "frequency"]) -> Float[Array, "frequency"]:
        """The sum of `spectra`. A band at a time is several times as fast, and needs no array of them all."""

        def add(total: Array, band: Rational) -> tuple[Array, None]:
            return total + Rational(*(part[None] for part in band)).spectra(omega)[0], None

        return lax.scan(add, jnp.zeros(len(omega), self.peak.dtype), self)[0]


def misfit(
    bank: Rational,
    noise_variance: Float[Array, ""],
    omega: Float[np.ndarray, "frequency"],
    counts: Float[np.ndarray, "frequency"],
    power: Float[ArrayLike, "frequency"],
) -> Float[Array, ""]:
    """Σ_k counts[k] (log γ[k] + power[k] / γ[k]), where each count is one or two.

    Empty chunks bring the count up to a power of two, so that clips of about the same length share their code.
    """
    padding = (_CHUNK << ((len(omega) - 1) // _CHUNK).bit_length()) - len(omega)

    def chunks(array: ArrayLike, mode: str = "constant") -> Array:
        xp = jnp if isinstance(array, jax.core.Tracer) else np
        return jnp.asarray(xp.pad(array, (0, padding), mode).reshape(-1, _CHUNK), float)

    return _misfit(
        bank, noise_variance, chunks(counts * power), chunks(np.sin(omega / 2) ** 2, "edge"), chunks(counts)
    )


@jax.custom_jvp
def _misfit(bank: Rational, noise: Array, power: Array, x: Array, counts: Array) -> Array:
    return _over_chunks(lambda *chunk: _chunk(bank, noise, *chunk)[0], power, x, counts).sum()


@partial(_misfit.defjvp, symbolic_zeros=True)
def _directional_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    bank, noise, *data = primals
    changes = [*tangents[0], tangents[1], tangents[2]]
    moving = [not isinstance(one, SymbolicZero) for one in changes]

    def slopes(*chunk: Array) -> tuple[Array, list[Array]]:
        value, d_bank, *rest = _chunk(bank, noise, *chunk)
        return value, list(compress([*d_bank, *rest], moving))

    values, found = _over_chunks(slopes, *data)
    change = sum(jnp.sum(slope * one) for slope, one in zip(found, compress(changes, moving), strict=True))
    return values.sum(), change + jnp.zeros((), values.dtype)


def _over_chunks(function: Callable[..., Any], *data: Float[Array, "chunks chunk"]) -> Any:
    """Its results, stacked. They are zero for a chunk with no counts, which costs nothing."""
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *(one[0] for one in data)))
    return lax.map(lambda chunk: lax.cond(chunk[2][0] > 0, function, lambda *_: blank, *chunk), data)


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
    return _sum_log(spectrum, counts) + jnp.sum(power / spectrum), d_bank, d_spectrum.sum(), 1 / spectrum


def _sum_log(values: Float[Array, "chunk"], counts: Float[Array, "chunk"]) -> Float[Array, ""]:
    """Logarithms are slow, so one is taken of each product of four. Single precision lacks the range for that."""
    if values.dtype != jnp.float64:
        return counts @ jnp.log(values)
    ratio = values / values[0]
    a, b, c, d = jnp.split(jnp.where(counts > 0, ratio, 1) * jnp.where(counts > 1, ratio, 1), 4)
    return jnp.log(a * b * c * d).sum() + counts.sum() * jnp.log(values[0])
