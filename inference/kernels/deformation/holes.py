"""Missing bins of a spectrogram, given the mean deformation of each.

Each frame is its deformed predecessor plus Gaussian error, so the missing bins are jointly Gaussian
and a chain over frames. One forward and one backward pass give their means and variances exactly.
"""

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float
from scipy.ndimage import gaussian_filter1d

Plane = Float[np.ndarray, "frequency frames"]
_WHITE = 0.25  # independent error added to what was measured


def fill_holes(
    level: Plane,
    observed: Bool[np.ndarray, "frequency frames"],
    kernels: Float[np.ndarray, "frequency steps taps"],
    largest_db: float = np.inf,
) -> tuple[Plane, Plane]:
    """The spectrogram with its holes filled, and each bin's standard deviation.

    The errors' covariance is learned from the observed bins, with none counted as more than `largest_db`.
    """
    known, reach, bins = np.where(observed, level, 0), kernels.shape[2] // 2, np.arange(len(level))
    sources = np.pad(bins, reach, "reflect")[bins[:, None] + np.arange(2 * reach + 1)]
    error = known[:, 1:] - np.einsum("ftk,fkt->ft", kernels, known[sources, :-1])
    whole = observed[:, 1:] & observed[sources, :-1].all(axis=1)
    precision = _precision(np.clip(error, -largest_db, largest_db), whole)
    rows = [np.flatnonzero(~column) for column in observed.T]

    def carry(step: int) -> Float[np.ndarray, "frequency missing"]:
        """What the missing bins of a frame add to the next."""
        matrix = np.zeros((len(bins), len(bins)))
        np.add.at(matrix, (bins[:, None], sources), kernels[:, step])
        return matrix[:, rows[step]]

    # Forwards: each frame's missing bins given the next frame's are N(centre + gain · next, covariance).
    chain, frames = {}, [frame for frame, missing in enumerate(rows) if len(missing)]
    information, pull = np.zeros((0, 0)), np.zeros(0)
    typical = np.mean(level[observed])
    for frame in frames:
        own = rows[frame]
        if frame - 1 not in chain:
            information, pull = np.zeros((len(own), len(own))), np.zeros(len(own))
        information, pull = information + 1e-6 * np.eye(len(own)), pull + 1e-6 * typical
        if frame > 0:
            information += precision[np.ix_(own, own)]
            pull -= precision[own] @ error[:, frame - 1]
        coupling = np.zeros((len(own), 0))
        if frame < error.shape[1]:
            weighted = (carried := carry(frame)).T @ precision
            information, pull = information + weighted @ carried, pull + weighted @ error[:, frame]
            coupling = weighted[:, rows[frame + 1]]
        covariance = np.linalg.inv(information)
        chain[frame] = (covariance @ pull, covariance @ coupling, covariance)
        information, pull = -coupling.T @ chain[frame][1], coupling.T @ chain[frame][0]

    sd, mean, covariance = np.zeros_like(known), np.zeros(0), np.zeros((0, 0))
    for frame in reversed(frames):
        centre, gain, own_covariance = chain.pop(frame)
        later = slice(gain.shape[1])
        mean = centre + gain @ mean[later]
        covariance = own_covariance + gain @ covariance[later, later] @ gain.T
        known[rows[frame], frame], sd[rows[frame], frame] = mean, np.sqrt(np.diag(covariance))
    return known, sd


def _precision(
    error: Float[np.ndarray, "frequency steps"], whole: np.ndarray
) -> Float[np.ndarray, "frequency frequency"]:
    """Of a frame's error, learned from the observed bins. Errors are correlated: a whole formant grows at once."""
    error = error * whole
    count = gaussian_filter1d(whole.sum(axis=1).astype(float), 10)
    sd = np.sqrt(1 + (gaussian_filter1d(np.sum(error**2, axis=1), 10) + 36) / (count + 1))
    spectrum = np.sum(np.abs(np.fft.rfft(error / sd[:, None], 2 * len(sd), axis=0)) ** 2, axis=1)
    lags = np.fft.irfft(spectrum)[: len(sd)] / max(1, whole.sum())
    lags[0] += _WHITE if whole.any() else 1
    return np.linalg.inv(scipy.linalg.toeplitz(lags) * np.outer(sd, sd))
