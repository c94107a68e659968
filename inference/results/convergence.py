"""How well Markov chains have mixed, in numbers."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import ndtri
from scipy.stats import rankdata

from ..core.program import Values
from ..core.retention import SUBSET

R_HAT_LIMIT = 1.05
FAR_OFF = 1.2  # an R-hat that no element reaches by chance
ESS_LIMIT = 100
_MOST_CHECKED = 500  # elements of one site; of more, an evenly spaced choice is checked
_BY_CHANCE = 0.01  # of many elements, so many may pass a limit with no fault in the chains
_SEPARATION = 6.0  # chains in modes differ so many times more than a chain's own halves do
_COLUMNS = ["checked", "r_hat_max", "share_unmixed", "ess_min", "ess_median"]

_Chains = Float[np.ndarray, "size chains draws"]
_Elements = Float[np.ndarray, "size"]


class Convergence(NamedTuple):
    r_hat_max: float
    ess_min: float
    divergences: int
    worst: str  # the site with the highest R-hat

    @staticmethod
    def of(sites: pd.DataFrame, stats: Values) -> "Convergence":
        """From the `table` of the latent sites."""
        divergences, rows = int(np.sum(stats.get("diverging", 0))), sites.dropna()
        if not len(rows):
            return Convergence(1.0, np.inf, divergences, "")
        return Convergence(
            float(rows.r_hat_max.max()), float(rows.ess_min.min()), divergences, rows.r_hat_max.idxmax()
        )


def nested(
    value: Float[np.ndarray, "chain draw *shape"], stats: Values
) -> Float[np.ndarray, "superchain draws *shape"]:
    """With any chains that shared a start laid end to end. R-hat is then the nested one of Margossian and others.

    It tends to 1 as the chains grow in number, however short they are, but only if they have forgotten their starts.
    """
    if "superchain" not in stats:
        return value
    count, (chains, draws, *shape) = len(np.unique(stats["superchain"])), value.shape
    return value.reshape(count, chains // count * draws, *shape)


def varying(value: Float[np.ndarray, "chain draw *shape"]) -> Bool[np.ndarray, "elements"]:
    """The others are certain, or are constants up to rounding, as in a correlation matrix. They have no R-hat."""
    flat = value.reshape(np.prod(value.shape[:2]), -1)
    low, high = flat.min(axis=0).astype(float), flat.max(axis=0).astype(float)
    with np.errstate(invalid="ignore"):
        return ~(high - low <= 1e-14 * abs(high))


def checked_elements(value: Float[np.ndarray, "chain draw *shape"]) -> Float[np.ndarray, "chain draw some"]:
    places = np.flatnonzero(varying(value))
    return value.reshape(*value.shape[:2], -1)[..., places[:: max(1, -(-len(places) // _MOST_CHECKED))]]


def mixing(
    elements: Float[np.ndarray, "chain draw some"],
) -> tuple[Float[np.ndarray, "some"], Float[np.ndarray, "some"]]:
    """R-hat and effective sample size. A stuck chain has an infinite R-hat."""
    if not elements.size:
        return np.empty(0), np.empty(0)
    r_hat, ess = r_hat_and_ess(elements.astype(float))
    return np.where(np.isnan(r_hat), np.inf, r_hat), np.nan_to_num(ess)


def mixing_of(
    value: Float[np.ndarray, "chain draw *shape"],
) -> tuple[Float[np.ndarray, "some"], Float[np.ndarray, "some"]]:
    """Of a site's `checked_elements`."""
    return mixing(checked_elements(value))


def table(draws: Values) -> pd.DataFrame:
    """A row for each site. One with nothing to check, since it never changes, has NaN."""
    rows = {}
    for name, value in draws.items():
        r_hat, ess = mixing_of(value)
        numbers: list[Any] = [np.nan] * 4
        if r_hat.size:
            numbers = [r_hat.max(), np.mean(r_hat > R_HAT_LIMIT), ess.min(), np.median(ess)]
        rows[name.removesuffix(SUBSET)] = [r_hat.size, *numbers]
    return pd.DataFrame.from_dict(rows, orient="index", columns=_COLUMNS)


def unmixed(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[(rows.share_unmixed > _BY_CHANCE) | (rows.r_hat_max > FAR_OFF)]


def too_few(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[np.where(rows.checked < 1 / _BY_CHANCE, rows.ess_min, rows.ess_median) < ESS_LIMIT]


def in_modes(draws: Values, rows: pd.DataFrame) -> bool:
    """Whether, where they disagree most, each chain agrees with itself, and far better than with the others."""
    name = rows.r_hat_max.idxmax()
    elements = checked_elements(draws[name] if name in draws else draws[name + SUBSET])
    worst = elements[..., mixing(elements)[0].argmax()].astype(float)
    if elements.dtype.kind == "f" and not np.ptp(worst, axis=1).all():
        return False  # a chain that is stuck has found no mode
    worst = np.log(worst) if np.all(worst > 0) else worst
    first, last = (half.mean(axis=1) for half in np.array_split(worst, 2, axis=1))
    separate = np.std(first + last) > _SEPARATION * np.sqrt(np.mean((first - last) ** 2))
    moving = worst[np.ptp(worst, axis=1) > 0]
    return bool(separate and (not len(moving) or within_runs(moving, len(moving)) <= FAR_OFF))


def within_runs(series: Float[np.ndarray, "chain draw"], runs: int) -> float:
    """The mean over runs of each one's own R-hat. A run of one chain is held against itself, to show any drift."""
    return float(np.mean([mixing(run[..., None])[0] for run in np.split(series, runs)]))


def r_hat_and_ess(draws: Float[np.ndarray, "chains draws size"]) -> tuple[_Elements, _Elements]:
    """Rank-normalised split R-hat and the bulk effective sample size (Vehtari and others, Bayesian Analysis, 2021).

    These are ArviZ's numbers, for all elements at once. Its own loop would take a tenth of a large fit's time.
    """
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


def _halves(chains: _Chains) -> _Chains:
    half = chains.shape[2] // 2
    return np.concatenate([chains[..., :half], chains[..., chains.shape[2] - half :]], axis=1)


def _normal_scores(chains: _Chains) -> _Chains:
    ranks = rankdata(chains.reshape(len(chains), -1), axis=1)
    return ndtri((ranks - 3 / 8) / (ranks.shape[1] + 1 / 4)).reshape(chains.shape)


def _variances(chains: _Chains) -> tuple[_Elements, _Elements]:
    """Within a chain, and of all the chains together."""
    within = chains.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (1 - 1 / chains.shape[2]) + chains.mean(axis=2).var(axis=1, ddof=1)


def _r_hat(chains: _Chains) -> _Elements:
    within, pooled = _variances(chains)
    return np.sqrt(pooled / within)


def _ess(chains: _Chains) -> _Elements:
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
