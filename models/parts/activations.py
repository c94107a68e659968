"""Activations whose logarithms are a Gaussian process in time (eq. 24), in whitened form.

Rates of change above 23 Hz are left out. A side effect of the cosines is that the prior's variance doubles near
either end of the clip.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.scipy.fft
import numpy as np
import scipy.fft
import scipy.linalg
from jax import Array
from jaxtyping import ArrayLike, Float

from ..features.frames import Frames, Scene
from ..trained.dictionary import Dictionary
from . import priors
from .priors import NEPERS
from .settings import Range

_LONGEST_PRODUCT = 384  # frames; a matrix product is quicker than the FFT up to about here
_SPARE_MEAN, _SPARE_SD = -14.0, 3.0


class ActivationPrior(NamedTuple):
    """Atoms, and the prior of their activations.

        log activations = mean + mixing @ (spread · innovations) @ cosines

    The innovations are standard normal. Cosines diagonalise a stationary process, so `spread` is the
    root of each factor's spectrum, and `mixing` makes components rise and fall together.
    """

    atoms: Any  # (features, components)
    mean: Any  # (components,)
    mixing: Any  # (components, factors)
    spread: Any  # (factors, terms)

    def sizes(self, factor: str = "factor") -> dict[str, int]:
        """The dimensions of the innovations."""
        return {factor: len(self.spread), "term": self.spread.shape[1]}

    def activations(
        self, innovations: Float[ArrayLike, "factors terms"], frames: int
    ) -> Float[Array, "components frames"]:
        weights = self.mixing @ (self.spread * innovations)
        return bounded_exp(self.mean[:, None] + sum_of_cosines(weights, frames))

    def innovations(
        self, activations: Float[np.ndarray, "components frames"]
    ) -> Float[np.ndarray, "factors terms"]:
        """Innovations that follow rough activations, as far as the prior lets them."""
        padded = np.pad(activations, ((0, 0), (1, 1)), "edge")
        path = np.log((padded[:, :-2] + activations + padded[:, 2:]) / 3 + 1e-9) - self.mean[:, None]
        series = np.linalg.pinv(self.mixing) @ scipy.fft.dct(path, norm="ortho")[:, : self.spread.shape[1]]
        return series * self.spread / (self.spread**2 + 4)


def sum_of_cosines(
    weights: Float[Array, "components terms"], frames: int
) -> Float[Array, "components frames"]:
    if frames <= _LONGEST_PRODUCT:
        return weights @ cosines(frames).astype(weights.dtype)
    return jax.scipy.fft.idct(jnp.pad(weights, ((0, 0), (0, frames - weights.shape[1]))), norm="ortho")


def bounded_exp(logarithm: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Its square still fits in single precision."""
    return jnp.exp(jnp.minimum(logarithm, 25.0))


def independent_prior(
    components: int, level_db: Range, time_constant_s: float, scene: Scene
) -> ActivationPrior:
    """The paper's: each log activation has the covariance sd² exp(−t² / 2 time_constant_s²). It has no atoms."""
    mean, sd = (NEPERS * part for part in priors.moments(level_db))
    rate = scene.frames.frame_rate
    density = squared_exponential(modulations(scene.size[1], rate), np.full(components, sd), time_constant_s)
    return ActivationPrior(None, np.full(components, mean), np.eye(components), np.sqrt(density * rate))


def modulations(frames: int, frame_rate: float) -> Float[np.ndarray, "terms"]:
    """The frequency in Hz of each cosine that is kept. The fastest quarter carries nothing."""
    return np.arange(max(1, 3 * frames // 4)) * frame_rate / (2 * frames)


@lru_cache(maxsize=8)
def cosines(frames: int) -> Float[np.ndarray, "terms frames"]:
    return scipy.fft.idct(np.eye(len(modulations(frames, 1.0)), frames), norm="ortho")


def squared_exponential(
    hz: Float[np.ndarray, "terms"], sd: Any, seconds: float
) -> Float[np.ndarray, "*factors terms"]:
    """The spectral density of the covariance sd² exp(−t² / 2 seconds²)."""
    return np.multiply.outer(
        np.square(sd), seconds * np.sqrt(2 * np.pi) * np.exp(-2 * (np.pi * seconds * hz) ** 2)
    )


def bumps(
    hz: Float[np.ndarray, "frequency"], centres: Float[np.ndarray, "count"]
) -> Float[np.ndarray, "frequency count"]:
    """Triangles that add up to one at every frequency."""
    return np.stack([np.interp(hz, centres, unit) for unit in np.eye(len(centres))], axis=1)


def trained_prior(dictionary: Dictionary, frames: Frames, count: int) -> ActivationPrior:
    """The prior for `count` frames, with atoms on those frames' own frequencies."""
    hz = modulations(count, frames.frame_rate)
    density = np.exp(np.log(dictionary.density) @ bumps(hz, dictionary.modulation_hz).T)
    process = ActivationPrior(
        dictionary.atoms.astype(float),
        dictionary.mean,
        dictionary.mixing,
        np.sqrt(density * frames.frame_rate),
    )
    if dictionary.bandwidth_hz is not None:
        return process
    bins, rate = frames.transform.frequencies, frames.transform.rate
    atoms = np.stack(
        [np.interp(bins, dictionary.frequency_hz, atom, right=0.0) for atom in dictionary.atoms.T], axis=1
    )
    # The same sound fills a smaller share of the bins at a higher rate.
    spare = _spare(dictionary, frames, hz)
    return ActivationPrior(
        np.hstack([atoms * rate / dictionary.rate, spare.atoms]),
        np.append(process.mean, spare.mean),
        scipy.linalg.block_diag(process.mixing, spare.mixing),
        np.vstack([process.spread, spare.spread]),
    )


def _spare(dictionary: Dictionary, frames: Frames, hz: Float[np.ndarray, "terms"]) -> ActivationPrior:
    """Plain atoms for what training sets lack: the deep bass, and all above their own band."""
    bins, top = frames.transform.frequencies, dictionary.rate / 2
    above = (
        np.geomspace(top, bins[-1], 2 + round(4 * np.log2(bins[-1] / top))) if bins[-1] > top else bins[:0]
    )
    atoms = bumps(bins, np.array([0, 25, 50, 75, 100, 0.9 * top, *above]))
    atoms = np.delete(atoms, [4, 5], axis=1) * frames.transform.rate / dictionary.rate
    count = atoms.shape[1]
    density = sum(
        squared_exponential(hz, np.full(count + 1, _SPARE_SD / 2), seconds) for seconds in (0.03, 0.5)
    )
    mixing = np.hstack([np.eye(count), np.ones((count, 1))])
    return ActivationPrior(
        atoms,
        np.full(count, _SPARE_MEAN) + 6 * (np.arange(count) < 4),
        mixing,
        np.sqrt(density * frames.frame_rate),
    )
