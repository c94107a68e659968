"""Out-of-sample log predictive densities of one fit.

A. Vehtari, A. Gelman and J. Gabry. "Practical Bayesian Model Evaluation Using Leave-One-Out Cross-Validation and
WAIC". Statistics and Computing 27(5), 1413–1432, 2017.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from ...audio import Clip, InputError
from ...audio.errors import finite_number, whole_number
from ...inference import Posterior
from ...inference.core import averaging, hooks
from ...inference.core.program import LARGE
from ...inference.core.reading import Reading
from ...inference.results import arviz_versions
from . import importance, own_programs, tempered

# Where no draw's log weight differs from another's by this much, the weights have no tail to smooth.
_EVEN_WEIGHTS = 1.5
_FEWEST_BLOCKS = 4
# With thousands of parameters each draw is dear. More than these move a score by less than its Monte Carlo error.
_DRAWS_IF_LARGE = 64


class Scores(NamedTuple):
    """A log density for each point or block, with where it starts, in samples.

    `limit` is the highest Pareto k that its draws allow, and `k_hat` is that of an approximation's own weights.
    """

    values: Float[np.ndarray, "points"]
    starts: Int[np.ndarray, "points"]
    effective_parameters: float = np.nan
    pareto_k: Float[np.ndarray, "smoothed"] = np.empty(0)
    what: str = "the observed values"
    limit: float = 0.7
    k_hat: float = np.nan
    mc_se: float = 0.0

    @property
    def unreliable_points(self) -> int:
        """How many points have weights that cannot be trusted."""
        return int(np.sum(~(self.pareto_k <= self.limit)))


def hide_blocks(clip: Clip, length: int | None = None, fraction: float = 0.05, seed: int = 0) -> Clip:
    """Hide short blocks, spread over the clip. Fit models to the result, and `compare` scores them on the blocks.

    A block is hidden in every channel. In a clip of several, digital silence is passed over.

    A model of a mixture sees each block filled by an autoregression, so the sources of such a fit hold that fill.
    `BinauralMixture` drops about three frames in four, and `Deformation` about half, so for a long clip a smaller
    `fraction` leaves them more to learn from.

    Args:
        length: Samples in a block, at most 128. By default 32; for several channels above 16 kHz, 2 ms.
        fraction: The share of the clip to hide, at most a third.

    >>> from audiobayes.audio import example
    >>> hide_blocks(example("speech")).hidden.shape
    (77, 2)
    """
    if length is None:  # blocks must lie further apart than a window, or a binaural model has no whole frame
        length = int(np.clip(0.002 * clip.rate, 32, hooks.LONGEST_HIDDEN)) if clip.channels > 1 else 32
    length, fraction = whole_number("length", length), finite_number("fraction", fraction, above=0)
    if length > hooks.LONGEST_HIDDEN or fraction > 1 / 3:
        raise InputError(
            f"Hide at most a third of the clip, in blocks of at most {hooks.LONGEST_HIDDEN} samples."
        )
    if len(clip.hidden):
        raise InputError("This clip has hidden blocks already. Start from the whole clip.")
    places = np.flatnonzero(clip.mask[: len(clip) // length * length].reshape(-1, length).all(axis=1))
    if clip.channels > 1:  # in digital silence a model with fewer sources wins, merely by having fewer floors
        blocks = clip.samples[:, places[:, None] * length + np.arange(length)]
        places = places[np.ptp(blocks, axis=2).any(axis=0)] if length > 1 else places
    count = int(fraction * len(places))
    if count < _FEWEST_BLOCKS:
        raise InputError(f"Only {count} blocks of {length} samples would be hidden. Use a longer clip.")
    # One block from each stratum, never its last place, so that no two blocks touch.
    generator = np.random.default_rng(whole_number("seed", seed, least=0))
    starts = length * np.array([generator.choice(stratum[:-1]) for stratum in np.array_split(places, count)])
    return replace(clip, hidden=np.stack([starts, starts + length], axis=1))


def leave_one_out(posterior: Posterior, max_draws: int) -> Scores:
    """PSIS-LOO from exact conditionals. A point estimate is simply plugged in.

    An approximation's draws are first weighted towards the true posterior, if those weights can be trusted.
    """
    own_programs.check(posterior)
    if tempered.applies(posterior):
        points = np.flatnonzero(own_programs.counted(posterior))
        terms = tempered.leave_one_out(posterior, points).T
        return Scores(_log_mean_exp(terms), points, mc_se=_monte_carlo_error(_by_group(terms, 8)))
    table = posterior.pointwise(max_draws)
    points = np.flatnonzero(np.broadcast_to(own_programs.counted(posterior), table.shape[1:]))
    table = table.reshape(len(table), -1)
    if isinstance(posterior.data, Clip) and len(posterior.data) == table.shape[1]:
        points = points[posterior.data.mask[points]]
    if posterior.kind == "point":
        return Scores(table[0, points], points)
    with jax.enable_x64(True):
        closed = hooks.left_out(posterior.model, Reading(posterior.program), posterior.method)
    if closed is not None:
        return Scores(closed, points, np.sum(_log_mean_exp(table) - closed))

    efficiency, limit = 1.0, importance.pareto_k_limit(len(table))
    if posterior.convergence is not None:
        efficiency = float(np.clip(posterior.convergence.ess_min / len(table), 0.05, 1.0))
    weights = importance.log_weights(posterior, max_draws)
    k_hat = np.nan if weights is None else importance.k_hat(weights)
    weights = weights[:, None] if weights is not None and k_hat <= limit else np.zeros((len(table), 1))
    weights -= _log_mean_exp(weights)
    values, within, pareto_k, groups = np.empty(len(points)), 0.0, [], []
    for part in np.array_split(np.arange(len(points)), -(-len(points) // 20_000)):
        densities = table[:, points[part]]
        within += np.sum(_log_mean_exp(densities + weights))
        values[part] = -_log_mean_exp(weights - densities)
        groups.append(_by_group(weights - densities, _groups(posterior)))
        if (uneven := np.ptp(densities, axis=0) > _EVEN_WEIGHTS).any():
            values[part[uneven]], k = arviz_versions.psis_loo(densities[:, uneven] - weights, efficiency)
            pareto_k.append(k)
    tails = np.concatenate([np.empty(0), *pareto_k])
    mc_se = _monte_carlo_error(np.hstack(groups) - _by_group(weights, _groups(posterior)))
    return Scores(values, points, within - values.sum(), tails, limit=limit, k_hat=k_hat, mc_se=mc_se)


def hidden_blocks(posterior: Posterior, max_draws: int) -> Scores:
    """Each hidden block's predictive density, averaged over parameters that never saw any of them."""
    program = posterior.program.verified()
    own_programs.check(posterior)
    draws = averaging.spread(
        posterior.basis, max_draws if program.size <= LARGE else min(max_draws, _DRAWS_IF_LARGE)
    )
    if (table := own_programs.hidden_log_density(posterior, draws)) is not None:
        starts, what = posterior.data.hidden[:, 0], "the waveform"
    else:
        table, starts, what = hooks.predicted(program.model, program, draws, posterior.marginals)
    if len(table) > 1:
        mc_se = _monte_carlo_error(_by_group(table, _groups(posterior)))
    else:  # a mixture's fit begins at random, and one run cannot tell how much that matters
        mc_se = np.nan if posterior.separable else 0.0
    return Scores(_log_mean_exp(table), starts, what=what, mc_se=mc_se)


def _groups(posterior: Posterior) -> int:
    """How many parts of the draws are independent: the runs, or else the chains, or else stretches of the only one."""
    return posterior.runs if posterior.runs > 1 else posterior.size[0] * (4 if posterior.size[0] < 4 else 1)


def _by_group(table: Float[np.ndarray, "draws points"], count: int) -> Float[np.ndarray, "groups points"]:
    return np.array([_log_mean_exp(part) for part in np.array_split(table, min(count, len(table)))])


def _monte_carlo_error(groups: Float[np.ndarray, "groups points"]) -> float:
    """Of the sum over points of `_log_mean_exp`, by leaving out one group after another.

    With so few groups the spread of the sums can be small by chance. That of each point is steadier, but misses
    what the points share. So the larger counts.
    """
    count = len(groups)
    rest = np.array([_log_mean_exp(np.delete(groups, index, axis=0)) for index in range(count)])
    with np.errstate(invalid="ignore"):
        return float(np.sqrt((count - 1) * max(rest.sum(axis=1).var(), rest.var(axis=0).sum())))


def _log_mean_exp(table: Float[np.ndarray, "draws points"]) -> Float[np.ndarray, "points"]:
    """Over the draws. On millions of values, SciPy's logsumexp takes several times as long."""
    top = np.nan_to_num(table.max(axis=0), posinf=0.0, neginf=0.0)
    with np.errstate(divide="ignore", over="ignore"):
        return top + np.log(np.exp(table - top).mean(axis=0))
