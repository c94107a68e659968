"""MFCCs of an uncertain spectrum (Adiloğlu and Vincent, section 3)."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Complex, Float
from scipy.special import i0e, i1e

from ...audio import STFT, Clip, InputError, stft
from ...audio.errors import one_of, seed_number, whole_number
from ...audio.mel import cosines, mel_filters
from ..core import averaging, hooks
from .posterior import Posterior
from .signal import Signal
from .sources import Gaussian, Sources

METHODS = ("shared", "moments", "sampling", "deterministic")
_DB = 20 / np.log(10)
_FLOOR = 1e-6  # of the largest mel magnitude, so that silence has a logarithm
_SIGNAL_DRAWS = 16
SHARED_DB, EXCESS_DB, FRAME_EXCESS_DB = 14.0, 16.0, 8.0
"""A drowned source's fitted variances are one guess for many bins, so its error in a band does not average out.
Where all is in doubt, that error has the first as its standard deviation. It has the second as its mean, since
a variance can hardly fall far below what drowns it, and the third as well if the whole frame is in doubt."""
_SHARED_BANDS, _SHARED_BY_ALL = 7.0, 0.25  # in 40: its correlation falls by e over so many bands, to this


@dataclass(frozen=True, eq=False)
class Cepstra:
    """MFCCs in dB, the first of which is the level. `times` are the frames' centres in seconds."""

    mean: Float[np.ndarray, "*sources coefficients frames"]
    variance: Float[np.ndarray, "*sources coefficients frames"]
    times: Float[np.ndarray, "frames"]

    @property
    def sd(self) -> Float[np.ndarray, "*sources coefficients frames"]:
        return np.sqrt(self.variance)

    def to_xarray(self) -> xr.Dataset:
        dims = ("source", "coefficient", "time")[-self.mean.ndim :]
        return xr.Dataset(
            {"mean": (dims, self.mean), "variance": (dims, self.variance)}, {"time": self.times}
        )

    def __repr__(self) -> str:
        return f"Cepstra(shaped {self.mean.shape})"


def mfcc(
    source: Posterior | Sources | Signal | Clip | STFT,
    method: str | None = None,
    *,
    coefficients: int = 20,
    bands: int = 40,
    draws: int = 200,
    seed: int = 0,
) -> Cepstra:
    """The posterior mean and variance of 20 D log₁₀(M |S|), with M the mel filters and D the DCT (eq. 19).

    Where other sources drown a source, its fitted variances are one guess for a whole band, and usually too loud.
    So "shared" gives each band's level an error, whose five constants were fitted on one set of mixtures.

    Args:
        source: A fit, its sources or its signal; or a clip or an STFT, which are certain. A model of
            STFT bins keeps its own frames. Other things are cut into 32 ms Hann windows.
        method: "moments" matches moments at each stage, and "sampling" draws `draws` spectra. Both take
            bins to be independent. "shared" adds to the first an error that a band's bins share.
            "deterministic" takes the MFCCs of the mean spectrum, with no variance.
            The default is "shared" for separated sources, and otherwise "moments".

    >>> from audiobayes.audio import example
    >>> mfcc(example("speech").cut(0, 1)).mean.shape
    (20, 128)
    """
    if method is None:
        separated = isinstance(source, Sources) or (isinstance(source, Posterior) and source.separable)
        method = "shared" if separated else "moments"
    one_of("method", method, METHODS)
    transform, parts, count = _gaussians(source, seed_number(seed))
    filters = mel_filters(transform.frequencies, whole_number("bands", bands))
    dct = cosines(whole_number("coefficients", coefficients), bands)
    generator, each = np.random.default_rng(seed), -(-whole_number("draws", draws) // count)
    if method == "deterministic":
        parts = [(averaging.mixture(parts)[0], np.zeros(()))]
    total = averaging.Mixture()
    for mean, variance in parts:
        if method == "sampling":
            for _ in range(each):
                noise = generator.standard_normal((*mean.shape, 2), np.float32).view(np.complex64)[..., 0]
                total.add(dct @ _level(filters @ np.abs(mean + np.sqrt(variance / 2) * noise)), np.zeros(()))
        else:
            doubt = _doubt(mean, variance, filters) if method == "shared" else None
            total.add(*_matched(*rice_moments(mean, variance), filters, dct, doubt))
    return Cepstra(total.mean, total.variance, transform.times)


def rice_moments(
    mean: Complex[np.ndarray, "*shape"], variance: Float[np.ndarray, "*#shape"]
) -> tuple[Float[np.ndarray, "*shape"], Float[np.ndarray, "*shape"]]:
    """The mean and variance of the magnitude of a complex Gaussian."""
    power = abs(mean) ** 2
    # Far above the noise, the exact variance is a small difference of large numbers.
    clear = power >= 1e5 * variance
    ratio = np.where(clear, 0, power) / np.where(clear, 1, variance)
    factor = np.sqrt(np.pi) / 2 * ((1 + ratio) * i0e(ratio / 2) + ratio * i1e(ratio / 2))
    return (
        np.where(clear, np.sqrt(power + variance / 2), np.sqrt(variance) * factor),
        variance * np.where(clear, 0.5, 1 + ratio - factor**2),
    )


def _matched(
    magnitude: Float[np.ndarray, "*lead frequency frames"],
    variance: Float[np.ndarray, "*lead frequency frames"],
    filters: Float[np.ndarray, "bands frequency"],
    dct: Float[np.ndarray, "coefficients bands"],
    doubt: Float[np.ndarray, "*lead bands frames"] | None,
) -> tuple[Float[np.ndarray, "*lead coefficients frames"], Float[np.ndarray, "*lead coefficients frames"]]:
    """Eqs. 21 to 24. Only neighbouring bands share bins, so their covariance has three diagonals."""
    level = _level(filters @ magnitude)
    mel = np.exp(level / _DB)
    own = np.log1p(filters**2 @ variance / mel**2)
    shared = np.log1p((filters[1:] * filters[:-1]) @ variance / (mel[..., 1:, :] * mel[..., :-1, :]))
    spread = dct**2 @ own + 2 * (dct[:, 1:] * dct[:, :-1]) @ shared
    centre, spread = level - _DB * own / 2, _DB**2 * np.maximum(spread, 0)
    if doubt is not None:
        excess = EXCESS_DB * doubt**3 + FRAME_EXCESS_DB * doubt.mean(axis=-2, keepdims=True) ** 3
        centre = np.maximum(centre - excess, level.max(axis=(-2, -1), keepdims=True) + _DB * np.log(_FLOOR))
        spread += _shared_variance(SHARED_DB * doubt**2, dct)
    return dct @ centre, spread


def _doubt(
    mean: Complex[np.ndarray, "*lead frequency frames"],
    variance: Float[np.ndarray, "*#lead #frequency #frames"],
    filters: Float[np.ndarray, "bands frequency"],
) -> Float[np.ndarray, "*lead bands frames"]:
    """The share of a bin's expected power that is variance, averaged over each band."""
    share = variance / np.maximum(variance + abs(mean) ** 2, np.finfo(np.float32).tiny)
    return filters @ share / filters.sum(axis=1, keepdims=True)


def _shared_variance(
    sd: Float[np.ndarray, "*lead bands frames"], dct: Float[np.ndarray, "coefficients bands"]
) -> Float[np.ndarray, "*lead coefficients frames"]:
    places = np.linspace(0, 40, dct.shape[1], endpoint=False)
    correlation = _SHARED_BY_ALL + (1 - _SHARED_BY_ALL) * np.exp(
        -abs(places - places[:, None]) / _SHARED_BANDS
    )
    root = np.linalg.cholesky(correlation).T
    return np.stack([np.sum((root * row @ sd) ** 2, axis=-2) for row in dct], axis=-2)


def _level(mel: Float[np.ndarray, "*lead bands frames"]) -> Float[np.ndarray, "*lead bands frames"]:
    return _DB * np.log(np.maximum(mel, _FLOOR * mel.max(axis=(-2, -1), keepdims=True) + 1e-100))


def _gaussians(source: Any, seed: int) -> tuple[STFT, Iterable[Gaussian], int]:
    """The coefficients' posterior as an equal mixture of so many Gaussians."""
    if isinstance(source, Posterior):
        if source.model is not None and (found := hooks.spectra(source.program.verified(), source.basis)):
            return found
        source = source.sources if source.separable else source.signal
    if isinstance(source, Sources):
        return source.coefficients, source._parts(), source._count
    if isinstance(source, STFT):
        return source, [(source.values, np.zeros(()))], 1
    if not isinstance(source, Signal | Clip):
        raise InputError("MFCCs need sound: a clip, a signal, or a fit that has a signal or sources.")
    clip = source if isinstance(source, Clip) else source.clip
    size = 4 * max(1, round(0.008 * clip.rate))
    transform, variance = stft(clip, size), np.zeros(())
    if isinstance(source, Signal):
        errors = (Clip(one - source.mean, clip.rate) for one in source.draws(_SIGNAL_DRAWS, seed))
        variance = sum(abs(stft(error, size).values) ** 2 for error in errors) / _SIGNAL_DRAWS  # type: ignore[assignment]
    return transform, [(transform.values, variance)], 1
