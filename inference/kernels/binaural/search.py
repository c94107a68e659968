"""Placing sources on a map by search, with the assignments summed out and the scatter held fixed."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from scipy.ndimage import uniform_filter1d
from scipy.special import softmax

from ....models.features.cues import DECIBELS, Ears, wrap
from .curves import Bins

_BINS = 4000
_OUTLIER = -3.0  # the score of a bin that no source suits
_MISMATCH = np.array([10.0, 0.15]) ** 2  # another head or room spoils levels far more than phases
# The median score of the highest quarter of the bins: below the first the search is repeated, and below the
# second the map fits only loosely.
_TIGHT, _MATCHED = -1.1, -1.5
_POWERS = (0.1, 0.01, 0.003)
_BANDS, _RESAMPLES, _WEIGHT = 12, 200, 0.1


class Search(NamedTuple):
    """`table` says how well each position suits each of the most telling bins, which lie in rising frequency."""

    table: Float[np.ndarray, "positions points"]
    log_prior: Float[np.ndarray, "sources positions"]
    position: Int[np.ndarray, "sources"]
    matched: bool
    bins: Bins

    @property
    def frames(self) -> Int[np.ndarray, "points"]:
        return self.bins.frame

    def held_out(self, count: int, stretch: Int[np.ndarray, "points"]) -> Float[np.ndarray, "points"]:
        """Each bin's score under `count` sources, placed on the odd stretches if its own is even, and so on."""
        scores = np.empty(len(stretch))
        for unseen in (stretch % 2 == 0, stretch % 2 == 1):
            position = _place(self.table[:, ~unseen], self.log_prior[:count])
            scores[unseen] = self.table[position][:, unseen].max(axis=0, initial=_OUTLIER)
        return scores

    def probabilities(
        self, position: Int[np.ndarray, "sources"], seed: int
    ) -> Float[np.ndarray, "sources positions"]:
        """Each source's posterior given the others' positions, averaged over a bootstrap of frequency bands.

        The exact posterior takes thousands of overlapping bins for independent and the map for
        perfect, so it is certain even when wrong. Errors of the map differ from band to band.
        """
        weights = _BANDS * np.random.default_rng(seed).dirichlet(np.ones(_BANDS), _RESAMPLES)
        found = []
        for index, log_prior in enumerate(self.log_prior):
            parts = np.array_split(_beside(self.table, np.delete(position, index)), _BANDS, axis=1)
            totals = np.array([part.sum(axis=1, dtype=float) for part in parts])
            found.append(softmax(_WEIGHT * weights @ totals + log_prior, axis=1).mean(axis=0))
        return np.array(found)

    def proposal(self) -> Float[np.ndarray, "positions"]:
        """Where a sampler might try a source: at any source's place or its rivals, from sharply to vaguely."""
        totals = [
            _beside(self.table, np.delete(self.position, at)).sum(axis=1) for at in range(len(self.position))
        ]
        return np.mean([softmax(power * one.astype(float)) for one in totals for power in _POWERS], axis=0)


def search(ears: Ears) -> Search:
    """First as if the map were exact, and if that fits poorly, again with wide tolerances."""
    assert ears.cues is not None
    frequency, frame, count = _telling_bins(ears)
    noise = np.outer([4 * DECIBELS**2, 1], 10 ** (-ears.clearance[frequency, frame] / 10))
    with np.errstate(divide="ignore"):
        log_prior = np.log(ears.position_prior)

    cues = ears.cues[:, frequency, frame]
    bins = Bins(cues[:, :count], noise[:, :count], frequency[:count], frame[:count])

    def attempt(spare: Any) -> Search:
        parts = (
            ears.table[:2],
            cues,
            ears.typical[:, frequency] + noise + spare,
        )
        table = np.asarray(_scores(*(part.astype(np.float32) for part in parts), frequency))[:, :count]
        return Search(table, log_prior, _place(table, log_prior), True, bins)

    found = attempt(0.0)
    score = np.median(found.table[found.position].max(axis=0)[-count // 4 :])
    return found if score > _TIGHT else attempt(_MISMATCH[:, None])._replace(matched=bool(score > _MATCHED))


def _telling_bins(ears: Ears) -> tuple[Int[np.ndarray, "points"], Int[np.ndarray, "points"], int]:
    """Clear bins that are on the rise, and so hold little echo, and whose phase agrees with their neighbours'."""
    assert ears.cues is not None
    rise = ears.clearance - np.pad(ears.clearance, ((0, 0), (2, 0)), "edge")[:, :-2]
    agreement = np.abs(uniform_filter1d(np.exp(1j * ears.cues[1]), 7, axis=0))
    merit = np.minimum(ears.clearance, 20) + np.clip(rise, -20, 20) - DECIBELS * np.log(1.003 - agreement)
    count = min(_BINS, int(ears.significant.sum()))
    best = np.sort(np.argsort(np.where(ears.significant, -merit, np.inf), axis=None)[:count])
    return *np.unravel_index(np.resize(best, _BINS), merit.shape), count  # type: ignore[return-value]


@jax.jit
def _scores(means: Array, cues: Array, variance: Array, frequency: Array) -> Float[Array, "positions points"]:
    level, phase = cues[0] - means[0][:, frequency], wrap(cues[1] - means[1][:, frequency])
    return -jnp.log1p((level**2 / variance[0] + phase**2 / variance[1]) / 2)


def _place(
    table: Float[np.ndarray, "positions points"], log_prior: Float[np.ndarray, "sources positions"]
) -> Int[np.ndarray, "sources"]:
    """Each bin goes to the position that suits it best. Add sources greedily, then move each while that helps."""
    chosen: dict[int, int] = {}
    for _ in range(4):
        before = dict(chosen)
        for index, prior in enumerate(log_prior):
            others = np.array([at for source, at in chosen.items() if source != index], int)
            totals = _beside(table, others).sum(axis=1) + prior
            totals[others] -= 1e6
            chosen[index] = int(np.argmax(totals))
        if chosen == before:
            break
    return np.array(list(chosen.values()))


def _beside(table: Float[np.ndarray, "positions points"], others: Int[np.ndarray, "others"]) -> np.ndarray:
    """Each bin's score if a source were added at each position."""
    return np.maximum(table, table[others].max(axis=0, initial=_OUTLIER))
