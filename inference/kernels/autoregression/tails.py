"""What a click leaves outside the samples that the search took for hit: a frayed edge, and a tail.

A tail is the ringing of a high-pass filter that the click has passed through. The clicks of a recording share one
filter, or none, and each has its own edge. Both come from short lists, over which the posterior is exact.
"""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use, and scipy.signal is slow
from jaxtyping import Float, Int
from scipy.linalg import cho_solve, solve_triangular
from scipy.special import logsumexp, softmax

from .unknown import cholesky
from .windows import Damaged, Fill

# The amplitude beside the hit, as a share of the click's, and its decay
_EDGES, _EDGE_MS = (0.0, 0.02, 0.3), 0.1
# The corner, and whether the phase is linear
_FILTERS = [None, *product((300.0, 600.0, 1200.0), (False, True))]
_KINDS = list(product(_FILTERS, _EDGES))
_EDGE_PRIOR = (0.9, 0.06, 0.04)
_NO_FILTER, _BYPASSED = 0.9, 0.05  # prior probabilities; a click may also arise after the filter


class Tails(NamedTuple):
    """For one click, under each of `_KINDS`, the first of which is a plain click. The moments are the sound's."""

    log_evidence: Float[np.ndarray, "kinds"]
    means: Float[np.ndarray, "kinds time"]
    variances: Float[np.ndarray, "kinds time"]

    @staticmethod
    def of(
        near: Damaged, mean: Float[np.ndarray, "time"], covariance: Float[np.ndarray, "time time"]
    ) -> "Tails":
        """`near` lies round a click, whose samples are missing. The Gaussian is the sound's, given all else."""
        error, size = near.samples - mean, len(mean)
        lags = np.arange(size)[:, None] - np.flatnonzero(near.missing)
        power = np.mean(error[near.missing] ** 2)
        edge = np.exp(-2 * np.abs(lags).min(axis=1) * 1000 / near.rate / _EDGE_MS)
        found, roots = Tails(np.zeros(len(_KINDS)), *np.zeros((2, len(_KINDS), size))), []
        ringing = {chain: _ringing(chain, lags, near.rate) for chain in _FILTERS}
        for index, (chain, height) in enumerate(_KINDS):
            click = np.diag(4.0 * near.missing + height**2 * edge) + ringing[chain]
            roots.append(cholesky(covariance + power * click))
            white = solve_triangular(roots[-1], error, lower=True, check_finite=False)
            found.log_evidence[index] = -np.log(roots[-1].diagonal()).sum() - white @ white / 2
        by_filter = found.log_evidence.reshape(len(_FILTERS), -1)
        by_filter[by_filter < by_filter.max(axis=1, keepdims=True) - 10] = -np.inf
        for index in np.flatnonzero(np.isfinite(found.log_evidence)).tolist():
            found.means[index] = mean + covariance @ cho_solve(
                (roots[index], True), error, check_finite=False
            )
            explained = solve_triangular(roots[index], covariance, lower=True, check_finite=False)
            found.variances[index] = np.maximum(covariance.diagonal() - np.sum(explained**2, axis=0), 0)
        return found

    def fills(self) -> list[Fill]:
        return [Fill(*one) for one in zip(self.means, self.variances, strict=True)]


def _ringing(
    chain: tuple[float, bool] | None, lags: Int[np.ndarray, "time hit"], rate: int
) -> Float[np.ndarray, "time time"] | float:
    """The covariance that a filter makes of a burst of unit variance."""
    if chain is None:
        return 0.0
    responses = np.hstack(list(_responses(*chain, rate)[:, lags]))
    return responses @ responses.T


@cache
def _responses(corner_hz: float, linear_phase: bool, rate: int) -> Float[np.ndarray, "filters lags"]:
    """Of a few filters like this one, any mix of which may be the true one. Negative lags count from the end."""
    size = 2 ** (rate // 8).bit_length()
    corners = np.minimum(corner_hz * np.array([0.7, 1.0, 1.4]), 0.4 * rate)
    filters = (
        scipy.signal.butter(order, hz, "high", fs=rate, output="sos") for order in (1, 2, 4) for hz in corners
    )
    gains = np.array([scipy.signal.sosfreqz(one, np.fft.rfftfreq(size), fs=1)[1] for one in filters])
    return np.fft.irfft(np.abs(gains) ** 2 if linear_phase else gains, size)


def shared_posterior(each: list[Tails]) -> Float[np.ndarray, "clicks kinds"]:
    """Each click's probability of each kind."""
    joint = np.reshape([one.log_evidence for one in each], (len(each), len(_FILTERS), -1)) + np.log(
        _EDGE_PRIOR
    )
    evidence = logsumexp(joint, axis=2)
    either = np.logaddexp(evidence + np.log1p(-_BYPASSED), evidence[:, :1] + np.log(_BYPASSED))
    prior = np.append(_NO_FILTER, np.full(len(_FILTERS) - 1, (1 - _NO_FILTER) / (len(_FILTERS) - 1)))
    filters = softmax(np.log(prior) + either.sum(axis=0)) * np.exp(evidence + np.log1p(-_BYPASSED) - either)
    filters[:, 0] += np.maximum(1 - filters.sum(axis=1), 0)
    return (filters[..., None] * softmax(joint, axis=2)).reshape(len(each), -1)
