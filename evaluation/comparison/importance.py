"""Importance weights: when they can be trusted, and those that take an approximation to the true posterior."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ...inference import Posterior
from ...inference.core import averaging
from ...inference.core.compiling import compiled
from ...inference.results import arviz_versions
from ...inference.threads import thread_map

FEWEST_DRAWS = 50  # to fit a tail to


def pareto_k_limit(draws: int) -> float:
    """Above this tail shape, so many draws cannot give a trustworthy importance-weighted mean.

    >>> round(pareto_k_limit(200), 2), pareto_k_limit(4000)
    (0.57, 0.7)
    """
    return float(min(1 - 1 / np.log10(max(draws, 10)), 0.7))


def log_weights(posterior: Posterior, count: int) -> Float[np.ndarray, "draws"] | None:
    """log p(draw, data) − log q(draw) for at most `count` draws, less its largest. None if q is not known."""
    if posterior.model is None or np.size(posterior.stats.get("log_guide", ())) < FEWEST_DRAWS:
        return None
    program = posterior.program.verified()
    draws = averaging.spread({name: posterior.chains[name] for name in program.names("latent")}, count)
    guide = [draw["q"] for draw in averaging.spread({"q": posterior.stats["log_guide"]}, count)]
    with jax.enable_x64(True):
        joint = compiled(program.log_density, draws[0])
    weights = np.array(list(thread_map(joint, draws))) - guide
    return weights - weights.max()


def k_hat(weights: Float[np.ndarray, "draws *sets"]) -> Any:
    """The tail shape of log weights, or of each column of them."""
    found = arviz_versions.psis_loo(-weights.reshape(len(weights), -1), 1.0)[1]
    return found if weights.ndim > 1 else float(found[0])
