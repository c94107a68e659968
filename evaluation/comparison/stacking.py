"""Stacking: the weights under which a mixture of fits, or of one fit's chains, predicts best.

Y. Yao, A. Vehtari, D. Simpson and A. Gelman. "Using Stacking to Average Bayesian Predictive Distributions".
Bayesian Analysis 13(3), 917–1007, 2018.
"""

from dataclasses import replace

import numpy as np
import scipy.optimize
from jaxtyping import Float

from ...audio import InputError
from ...inference import Posterior
from ...inference.results import pooling
from . import scores

_DRAWS = 200


def stacking_weights(log_density: Float[np.ndarray, "fits points"]) -> Float[np.ndarray, "fits"]:
    """Maximise Σ_points log Σ_fits weight · density. A fit with a score that is not finite gets none."""
    usable = np.isfinite(log_density).all(axis=1)
    weights = np.zeros(len(usable)) if usable.any() else np.full(len(usable), np.nan)
    if usable.any():
        densities = np.exp(log_density[usable] - log_density[usable].max(axis=0))
        count, points = densities.shape

        def loss(free: np.ndarray) -> tuple[float, np.ndarray]:
            """The linear term makes the best weights add up to one, with no constraint."""
            mixed = free @ densities
            return points * free.sum() - np.log(mixed).sum(), points - densities @ (1 / mixed)

        found = scipy.optimize.minimize(
            loss,
            np.full(count, 1 / count),
            jac=True,
            bounds=[(1e-10, None)] * count,
            options={"ftol": 1e-14, "gtol": 1e-8},
        ).x
        found[found < 1e-9] = 0
        weights[usable] = found / found.sum()
    return weights


def chain_weights(posterior: Posterior) -> Float[np.ndarray, "chains"]:
    """Each chain is scored as a fit of its own: on the hidden blocks if there are any, or else by leave-one-out."""
    score = scores.hidden_blocks if posterior.hides else scores.leave_one_out
    chains = pooling.in_groups(posterior, posterior.size[0])
    return stacking_weights(np.array([score(one, _DRAWS).values for one in chains]))


def stack_chains(posterior: Posterior) -> Posterior:
    """Weigh chains that sit in different modes by how well they predict, and not equally.

    How many chains fall into a mode says more about where they started than about the mode. A model of STFT
    bins or of a mixture must have been fitted to `hide_blocks(clip)`, since it has no leave-one-out score.

    Returns:
        An approximate posterior with one chain, whose draws are taken from the chains in proportion to their
        weights. `stats["source_chain"]` says where each came from. Its signal and sources follow the weights.
    """
    if not isinstance(posterior, Posterior) or posterior.convergence is None or posterior.size[0] < 2:
        raise InputError('stack_chains needs a fit with several Markov chains, as from "nuts" or "gibbs".')
    weights = chain_weights(posterior)
    if not np.isfinite(weights).all():
        raise InputError(
            "No chain has a finite score, so they cannot be weighed. Check the fit with diagnose."
        )
    shares = ", ".join(f"{weight:.2f}" for weight in weights)
    note = (
        f"The chains were stacked with the weights {shares}. That suits prediction, and is not the posterior."
    )
    return replace(pooling.resampled(posterior, weights), warnings=(*posterior.other_warnings, note))
