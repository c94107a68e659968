"""The likelihood of an overload: y = level · curve(x / level) + noise, where the sound x is an autoregression.

The curve's knee runs from the gentle one of tape to nearly the corner of clipping. The noise stands for dither, a
codec's error or the ripple of resampling. The harmonics that a wrong curve leaves make the sound less likely.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.linalg.lapack import dtbtrs

Frames = Float[np.ndarray, "frames time"]
Values = Float[np.ndarray, "*shape"]

_ORDER, _ROUNDS = 16, 4
_VAGUE = 1e-2  # a sample's precision before any is predicted, where the highest recorded one is 1


class Overload(NamedTuple):
    """`knee` is p in x / (1 + |x|^p)^(1/p), or None for tanh."""

    knee: float | None
    level: float
    noise_sd: float

    def bent(self, sound: Values) -> tuple[Values, Values]:
        """The sound after the curve, and the curve's slope."""
        if self.knee is None:
            share = np.tanh(sound / self.level)
            return self.level * share, 1 - share**2
        rest = 1 + np.abs(sound / self.level) ** self.knee
        factor = rest ** (-1 / self.knee)
        return sound * factor, factor / rest

    def straightened(self, recorded: Values) -> Values:
        """The inverse of the curve. What lies within the noise of the level is taken to lie that far below it."""
        top = 1 - self.noise_sd / self.level
        share = np.clip(recorded / self.level, -top, top)
        if self.knee is None:
            return self.level * np.arctanh(share)
        return self.level * share * (1 - np.abs(share) ** self.knee) ** (-1 / self.knee)

    def log_likelihood(self, frames: Frames) -> Float[np.ndarray, "frames"]:
        """For each sample, up to a constant, with the sound integrated out by Laplace's method.

        Each round fits every frame's autoregression to a draw of the sound, and takes one Gauss-Newton step.
        """
        sound = draw = self.straightened(frames)
        normal = np.random.default_rng(0).normal(size=(frames.size, 1))  # the same for every rival
        for _ in range(_ROUNDS):
            whiteners, (bent, slope) = least_squares_whiteners(draw), self.bent(sound)
            precision = _precision_bands(whiteners, frames.shape[1])
            precision[0] += _VAGUE + slope.ravel() ** 2 / self.noise_sd**2
            root = cholesky_banded(precision, lower=True)
            pull = slope * (frames - bent + slope * sound) / self.noise_sd**2
            sound = cho_solve_banded((root, True), pull.ravel()).reshape(frames.shape)
            draw = sound + dtbtrs(root, normal, uplo="L", trans="T")[0].reshape(frames.shape)
        innovations = (sliding_window_view(sound, _ORDER + 1, axis=1) @ whiteners[..., None])[..., 0]
        errors = (frames - self.bent(sound)[0]) / self.noise_sd
        prior = np.sum(np.log(whiteners[:, -1:]) - innovations**2 / 2, axis=1)
        rest = np.sum(errors**2 / 2 + np.log(self.noise_sd * root[0].reshape(frames.shape)), axis=1)
        return (prior - rest) / frames.shape[1]


def least_squares_whiteners(frames: Frames) -> Float[np.ndarray, "frames lags"]:
    """Each takes a run of samples, the latest last, to an innovation of unit variance."""
    lagged = sliding_window_view(frames, _ORDER + 1, axis=1).copy()
    products = lagged.mT @ lagged / lagged.shape[1]
    root = np.linalg.cholesky(products + (1e-9 * products[:, :1, :1] + 1e-30) * np.eye(_ORDER + 1))
    return np.linalg.inv(root)[:, -1]


def _precision_bands(
    whiteners: Float[np.ndarray, "frames lags"], length: int
) -> Float[np.ndarray, "lags samples"]:
    """Of all the frames laid end to end, from the diagonal down."""
    run_starts = np.arange(length) - np.arange(_ORDER + 1)[:, None]
    later = sliding_window_view(np.pad(whiteners, ((0, 0), (0, _ORDER))), _ORDER + 1, axis=1)
    bands = (whiteners[:, None] * later) @ (1.0 * ((run_starts >= 0) & (run_starts < length - _ORDER)))
    return bands.swapaxes(0, 1).reshape(_ORDER + 1, -1)
