"""Rank-normalised split R-hat and the bulk effective sample size (Vehtari and others, Bayesian Analysis, 2021).

These are ArviZ's numbers, for all elements at once. Its own loop over them would take a tenth of a large fit's time.
"""

import numpy as np
from jaxtyping import Float
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import ndtri
from scipy.stats import rankdata

Chains = Float[np.ndarray, "size chains draws"]
Elements = Float[np.ndarray, "size"]


def r_hat_and_ess(draws: Float[np.ndarray, "chains draws size"]) -> tuple[Elements, Elements]:
    """R-hat is the larger of those of the ranks and of the ranks of the distances from the median."""
    chains = np.moveaxis(draws, -1, 0)
    if len(draws) == 1:  # the halves of one chain still show drift
        chains = _halves(chains)
    halves = _halves(chains)
    if halves.shape[2] < 2:
        return np.full(len(halves), np.nan), np.full(len(halves), np.nan)
    bulk = _normal_scores(halves)
    tails = _normal_scores(np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
    with np.errstate(all="ignore"):
        return np.fmax(_r_hat(bulk), _r_hat(tails)), _ess(bulk)


def _halves(chains: Chains) -> Chains:
    half = chains.shape[2] // 2
    return np.concatenate([chains[..., :half], chains[..., chains.shape[2] - half :]], axis=1)


def _normal_scores(chains: Chains) -> Chains:
    ranks = rankdata(chains.reshape(len(chains), -1), axis=1)
    return ndtri((ranks - 3 / 8) / (ranks.shape[1] + 1 / 4)).reshape(chains.shape)


def _variances(chains: Chains) -> tuple[Elements, Elements]:
    """Within a chain, and of all the chains together."""
    within = chains.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (1 - 1 / chains.shape[2]) + chains.mean(axis=2).var(axis=1, ddof=1)


def _r_hat(chains: Chains) -> Elements:
    within, pooled = _variances(chains)
    return np.sqrt(pooled / within)


def _ess(chains: Chains) -> Elements:
    """Geyer's rule: the correlations are summed in pairs, which may not rise, until a pair is negative."""
    length, total = chains.shape[2], chains[0].size
    size = next_fast_len(2 * length, real=True)
    power = np.abs(rfft(chains - chains.mean(axis=2, keepdims=True), size)) ** 2
    covariance = irfft(power.mean(axis=1), size)[:, : 2 * max(1, (length - 1) // 2)] / length
    within, pooled = _variances(chains)
    correlation = 1 - (within[:, None] - covariance) / pooled[:, None]
    correlation[:, 0] = 1.0
    pairs = np.minimum.accumulate(correlation[:, ::2] + correlation[:, 1::2], axis=1)
    count = np.sum(pairs[:, :-1] > 0, axis=1, keepdims=True)
    following = np.take_along_axis(correlation, 2 * count, axis=1)[:, 0]
    time = 2 * np.sum(pairs, axis=1, where=np.arange(pairs.shape[1]) < count) - 1 + np.maximum(following, 0)
    return np.where(pooled > 0, total / np.maximum(time, 1 / np.log10(total)), np.nan)
