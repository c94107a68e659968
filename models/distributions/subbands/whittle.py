"""The spectrum of a bank of AR(1) sub-bands, and its misfit to a periodogram with a hand-written gradient."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import ArrayLike, Bool, Float
from numpy.polynomial import chebyshev

_CHUNK = 512  # bins at a time: the bands-by-bins arrays then stay in the processor's cache
_NODES = 32  # stand in for the bins of a chunk across which the spectrum is smooth
_GROUP = _CHUNK // _NODES  # the chunks whose nodes fill a chunk of their own
_ROUNDING = 1e-13  # the relative size of the last Chebyshev coefficients of a smooth spectrum
_POINTS = chebyshev.chebpts1(_NODES)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_POINTS, _NODES - 1))
_TO_BINS = chebyshev.chebvander(np.linspace(-1, 1, _CHUNK), _NODES - 1) @ _TO_SERIES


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


class _Cells(NamedTuple):
    """Bins, or nodes with the weights that stand in for bins. `power` is multiplied by `counts` already."""

    power: Float[Array, "*chunks chunk"]
    x: Float[Array, "*chunks chunk"]
    counts: Float[Array, "*chunks chunk"]


def misfit(
    bank: Rational,
    noise_variance: Float[Array, ""],
    omega: Float[np.ndarray, "frequency"],
    counts: Float[np.ndarray, "frequency"],
    power: Float[ArrayLike, "frequency"],
) -> Float[Array, ""]:
    """Σ_k counts[k] (log γ[k] + power[k] / γ[k]), for evenly spaced `omega` from zero.

    Away from narrow bands, a polynomial through a few nodes gives log γ and 1 / γ on a whole chunk of bins, to
    rounding. The chunk's sum is then a weighted sum over those nodes. Other chunks are summed bin by bin.
    Empty chunks bring the count up to a power of two, so that clips of about the same length share their code.
    """
    padding = (_CHUNK << ((len(omega) - 1) // _CHUNK).bit_length()) - len(omega)

    def chunks(array: ArrayLike, mode: str = "constant") -> Any:
        xp = jnp if isinstance(array, jax.core.Tracer) else np
        return xp.pad(array, (0, padding), mode).reshape(-1, _CHUNK)

    bins, nodes = _Cells(chunks(counts * power), chunks(np.sin(omega / 2) ** 2, "edge"), chunks(counts)), None
    if len(bins.x) >= _GROUP:
        places = _CHUNK * np.arange(len(bins.x))[:, None] + (_CHUNK - 1) * (1 + _POINTS) / 2
        nodes = _Cells(bins.power @ _TO_BINS, np.sin(places * omega[1] / 2) ** 2, bins.counts @ _TO_BINS)
    cells = jax.tree.map(lambda one: jnp.asarray(one.reshape(-1, _CHUNK), float), (bins, nodes))
    return _misfit(bank, noise_variance, *cells)


@jax.custom_jvp
def _misfit(bank: Rational, noise: Array, bins: _Cells, nodes: _Cells | None) -> Array:
    return jnp.stack([values.sum() for values, _ in _terms(bank, noise, bins, nodes, ())]).sum()


@partial(_misfit.defjvp, symbolic_zeros=True)
def _directional_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    changes = [[*tangents[0], tangents[1], cells.power] for cells in tangents[2:] if cells is not None]
    moving = tuple(at for at, one in enumerate(changes[0]) if not isinstance(one, SymbolicZero))
    value = change = jnp.zeros((), primals[2].x.dtype)
    for (values, slopes), along in zip(_terms(*primals, wanted=moving), changes, strict=True):
        value += values.sum()
        change += sum(jnp.sum(slope * along[at]) for slope, at in zip(slopes, moving, strict=True))
    return value, change


@partial(jax.jit, static_argnames="wanted")
def _terms(
    bank: Rational, noise: Array, bins: _Cells, nodes: _Cells | None, wanted: tuple[int, ...]
) -> list[tuple[Float[Array, "chunks"], list[Array]]]:
    """For the bins and then any nodes: each chunk's misfit, and the `wanted` of its slopes."""

    def one(screened: bool, cells: _Cells) -> tuple[Any, Any]:
        value, slopes, smooth = _chunk(bank, noise, cells, screened)
        return (value, [slopes[at] for at in wanted]), smooth

    left, coarse = bins.counts[:, 0] > 0, []
    if nodes is not None:
        found, smooth = _over_chunks(partial(one, True), nodes, left[::_GROUP])
        left, coarse = left & ~smooth.ravel(), [found]
    return [_over_chunks(partial(one, False), bins, left)[0], *coarse]


def _over_chunks(function: Callable[[_Cells], Any], cells: _Cells, chosen: Bool[Array, "chunks"]) -> Any:
    """Its results, stacked. They are zero for a chunk that is not chosen, which costs next to nothing."""

    @jax.jit  # so that it is traced once
    def at(index: Any) -> Any:
        return function(_Cells(*(lax.dynamic_index_in_dim(part, index, keepdims=False) for part in cells)))

    blank = jax.tree.map(lambda one: np.zeros(one.shape, one.dtype), jax.eval_shape(at, np.int32(0)))
    each = (chosen, np.arange(len(chosen), dtype=np.int32))
    return lax.map(lambda pair: lax.cond(pair[0], at, lambda _: blank, pair[1]), each)


def _chunk(
    bank: Rational, noise: Float[Array, ""], cells: _Cells, screened: bool
) -> tuple[Float[Array, ""], list[Array], Bool[Array, "group"] | None]:
    """The misfit of a chunk, and its slopes in the bank's four parts, the noise and the power.

    If it is `screened`, the cells are nodes. Only those where the spectrum is smooth count, and the third result
    says which they are.
    """
    power, x, counts = cells
    distance = x - bank.peak[:, None]
    reciprocal = 1 / (distance**2 + bank.depth[:, None])
    spectrum = bank.constant @ reciprocal + x * (bank.slope @ reciprocal) + noise
    smooth = _is_smooth(bank, x.reshape(-1, _NODES), spectrum.reshape(-1, _NODES)) if screened else None
    counted = 1 if smooth is None else jnp.repeat(smooth, _NODES)
    d_power = counted / spectrum
    d_spectrum = (counts - power / spectrum) * d_power
    steepness = (bank.constant[:, None] + bank.slope[:, None] * x) * reciprocal**2
    d_bank = Rational(
        constant=reciprocal @ d_spectrum,
        slope=reciprocal @ (d_spectrum * x),
        peak=2 * (steepness * distance) @ d_spectrum,
        depth=-(steepness @ d_spectrum),
    )
    value = jnp.sum(counted * counts * jnp.log(spectrum) + power * d_power)
    return value, [*d_bank, d_spectrum.sum(), d_power], smooth


def _is_smooth(
    bank: Rational, x: Float[Array, "group nodes"], spectrum: Float[Array, "group nodes"]
) -> Bool[Array, "group"]:
    """Whether the series of both γ and 1 / γ have died out, and no narrow band could hide between the nodes."""
    ratio = spectrum / spectrum[:, :1]
    tails = abs(jnp.stack([ratio, 1 / ratio]) @ _TO_SERIES[-2:].T).max(axis=(0, 2))
    low, high = x.min(axis=1, keepdims=True), x.max(axis=1, keepdims=True)
    hiding = (bank.peak - (low + high) / 2) ** 2 + bank.depth < 0.3 * (high - low) ** 2
    return (tails < _ROUNDING) & ~hiding.any(axis=1)
