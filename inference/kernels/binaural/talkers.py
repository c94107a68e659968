"""What a fit of `BinauralMixture` says of its talkers: how many there are, where each is, and which bins are whose."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ....audio import InputError
from ....models.parts.source_variances import blur
from ...methods.choice import Plan
from ...results.posterior import Posterior
from .verdict import judge

_NEIGHBOUR_POWER = 0.5  # to which a mask heeds the bins around it
_STRETCH_FRAMES = 8


class Places(NamedTuple):
    """`position` is where the fit put each talker. `mismatch` is the chance that the map is of another head or room."""

    position: Int[np.ndarray, "sources"]
    probabilities: Float[np.ndarray, "sources positions"]
    mismatch: float


def places(plan: Plan, posterior: Posterior, tempered: bool) -> Places:
    """Unless they are `tempered`, the probabilities are the program's own."""
    model: Any = plan.program.model
    problem, directions = plan.reading.problem, model.spic.directions
    position = np.array([np.bincount(one).argmax() for one in posterior.chains["position"][0].T])
    seeming = problem.search.probabilities(position, posterior.seed)
    verdict = judge(problem.ears, problem.search.bins, directions, seeming)
    # The search's likelihood cannot stand in for that of a program which was edited beyond the kernels.
    if tempered and not plan.reading.strays():
        return Places(position, verdict.probabilities, verdict.mismatch)
    return Places(position, _own_probabilities(posterior, len(directions)), verdict.mismatch)


def _own_probabilities(posterior: Posterior, count: int) -> Float[np.ndarray, "sources positions"]:
    """How often Gibbs drew each position, or else its chance given the other sites."""
    latent = posterior.program.names("latent")
    if posterior.method == "gibbs" or "position" not in latent:
        drawn = np.concatenate(posterior.chains["position"])
        return np.array([np.bincount(one, minlength=count) for one in drawn.T]) / len(drawn)
    with jax.enable_x64(True):
        return posterior.program.conditionals(
            {name: posterior.basis[name][0, 0] for name in latent}, "position"
        )


def count_scores(plan: Plan) -> tuple[Float[np.ndarray, "counts stretches"], bool]:
    """Each number of talkers up to the model's, cross-validated on alternate stretches; and whether the map matches.

    A row adds up to the mean score of a bin.
    """
    search = plan.reading.problem.search
    stretch = np.unique(search.frames // _STRETCH_FRAMES, return_inverse=True)[1]
    if stretch.max() < 2:
        raise InputError("The recording is too short to tell how many sources it has. Give their number.")
    totals = [
        np.bincount(stretch, search.held_out(count + 1, stretch)) for count in range(len(search.position))
    ]
    return np.array(totals) / len(stretch), search.matched


def with_neighbours(
    shares: Float[Array, "sources frequency frames"], power: Float[Array, "frequency frames"]
) -> Array:
    """An outlier goes by what the bins around it say, and every bin leans their way."""
    nearby = blur(jnp.pad(shares * power**0.25, ((0, 0), (2, 2), (3, 3))), (5, 7)) + 1e-14
    nearby /= nearby.sum(axis=0)
    return (shares + (1 - shares.sum(axis=0)) * nearby) * nearby**_NEIGHBOUR_POWER
