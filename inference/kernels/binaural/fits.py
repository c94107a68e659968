"""The kernels of `BinauralMixture` as methods of `fit`."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from ....models import BinauralMixture
from ....models.distributions.cue_mixture import CueMixture, Talkers
from ....models.features.cues import Ears
from ...core.gamma import scattered
from ...core.hooks import Sweeper, ascend, start, sweeper
from ...core.program import Values
from ...core.reading import Reading, read
from ...core.result import Options, Result, point
from ...core.target import Start
from . import moves, paper, updates
from .search import Search, search
from .updates import Problem

STEPS = 10


@dataclass(frozen=True, eq=False)
class BinauralProblem:
    """`ears` has the program's own priors, and `known` its positions if they are no latent site."""

    ears: Ears
    problem: Problem
    known: Values

    @cached_property
    def search(self) -> Search:
        return search(self.ears)

    def climb(self, init: Values, steps: int = STEPS) -> tuple[dict[str, Any], list[float]]:
        """Search, then EM."""
        given, trace = {**init, **self.known}, []
        position = given.get("position")
        values = updates.first_values(self.problem, self.search.position if position is None else position)
        values = {name: given.get(name, value) for name, value in values.items()}
        for _ in range(steps + 1):  # the last only measures
            final = values
            values, objective = updates.em_step(self.problem, values)
            trace.append(float(objective))
        return jax.device_get(final), trace


@read.register
def _(model: BinauralMixture, reading: Reading) -> BinauralProblem:
    ears = model.analyse(*reading.program.arguments, **reading.program.inputs)
    size, robust = (model.sources, len(ears.significant)), model.likelihood == "robust"
    weights, chances = (size[1], size[0] + robust), ears.position_prior
    known = {} if model.directions is None else {"position": chances.argmax(axis=1)}
    if not known:
        found = reading.parameter("position", "probs", chances)
        chances = np.broadcast_to(found, chances.shape) if found.shape[-1:] == chances.shape[-1:] else chances
        reading.latent("position", dist.Categorical(chances), size[:1])
    priors = {
        "weight": (dist.Dirichlet, weights, {"concentration": np.full(weights, 2.0)}),
        "level_variance": (dist.InverseGamma, size, {"concentration": 3.0, "rate": 3 * ears.typical[0]}),
        "phase_precision": (dist.Gamma, size, {"concentration": 3.0, "rate": 3 * ears.typical[1]}),
    }
    (concentration,), *spreads = (
        reading.prior(name, one, shape, **usual) for name, (one, shape, usual) in priors.items()
    )
    if not robust:  # the paper's EM maximises the likelihood alone, so it can follow no other prior
        reading.refuse("cues", "has the paper's likelihood", "gibbs")
        for name, (family, shape, usual) in priors.items():
            reading.latent(name, family(**usual), shape)

    def likelihood(values: Values) -> CueMixture:
        talkers = Talkers(
            values["weight"],
            ears.table[0],
            ears.table[1],
            values["level_variance"],
            values["phase_precision"],
        )
        return CueMixture(talkers.at({**values, **known}["position"]), ears.significant, ears.layout)  # type: ignore[arg-type]

    reading.observed("cues", likelihood, ears.cues)
    shape, scale = np.array([[np.broadcast_to(one, size) for one in prior] for prior in spreads]).swapaxes(
        0, 1
    )
    level, phase = ears.table[:2].astype(float)
    features = np.stack([level, level**2, np.cos(phase), np.sin(phase)], axis=1)
    with np.errstate(divide="ignore"):
        parts = (features, shape, scale, np.broadcast_to(concentration, weights), np.log(chances))
    problem = jax.device_put(Problem(ears.cues, ears.significant, *parts))  # type: ignore[arg-type]
    return BinauralProblem(
        replace(ears, position_prior=chances, typical=np.mean(scale / shape, axis=1)), problem, known
    )


@ascend.register
def _(
    model: BinauralMixture, reading: Reading, method: str, init: Values, key: Array, options: Options
) -> Result:
    if model.likelihood == "paper":
        values, trace = paper.run(reading.problem.problem, init, key, options.steps)
    else:
        values, trace = reading.problem.climb(init, options.steps or STEPS)
    return Result("point", point(values), objective=np.array(trace))


@sweeper.register
def _(model: BinauralMixture, reading: Reading) -> Sweeper:
    setup: BinauralProblem = reading.problem
    problem, chances, heard = setup.problem, setup.ears.position_prior, setup.ears.cues is not None
    free = not setup.known and "position" not in reading.touched
    # Any fixed proposal is valid. The prior's share lets a chain find what the search missed.
    with np.errstate(divide="ignore"):
        log_proposal = jnp.log(0.75 * setup.search.proposal() + 0.25 * chances if heard and free else chances)

    def begin(key: Array) -> Values:
        """Directions are drawn from their prior, so chains agree only if each finds the talkers for itself."""
        keys = jax.random.split(key)
        values = dict(updates.first_values(problem, jax.random.categorical(keys[0], problem.log_prior)))
        position = values.pop("position")
        values = scattered(values, keys[1])
        values["weight"] /= values["weight"].sum(axis=1, keepdims=True)
        if not (free or setup.known) and heard:
            position = setup.search.position
        return values if setup.known else values | {"position": position}

    def sweep(values: Values, observed: Values, key: Array) -> Values:
        """Given the assignments and the positions the other sites are independent, so any may be held afterwards."""
        now, keys = problem._replace(cues=observed["cues"]), jax.random.split(key)
        values = moves.jump(now, log_proposal, values, keys[0]) if free else {**values, **setup.known}
        return updates.sweep(now, values, keys[1])

    def align(values: Values, given: Values) -> Values:
        """In the order of the search's directions, or of the nearest that the user started from."""
        reference = jnp.asarray(setup.search.position)
        if "position" in given:
            reference = reference[moves.matching(problem, reference, given["position"])]
        return moves.reordered(values, moves.matching(problem, values["position"], reference))

    found = Sweeper(begin, sweep, {"cues": setup.ears.cues})
    ordered = heard and free and not reading.touched and moves.exchangeable(problem)
    return found._replace(align=align) if ordered else found


@start.register
def _(model: BinauralMixture, reading: Reading, init: Values) -> Start:
    """The positions that this finds are held, and only the rest is left to gradients."""
    setup: BinauralProblem = reading.problem
    if model.likelihood == "paper":
        return Start(
            jax.device_get(paper.run(setup.problem, init, jax.random.key(0), None)[0]) | dict(init),
            None,
            reading.touched,
        )
    values = setup.climb(init)[0]
    counts = (values["weight"] * setup.ears.significant.sum(axis=1, keepdims=True))[:, :-1] / 4
    level, phase = np.asarray(setup.problem.shape) + counts.T
    return Start(
        values, {"weight": 1 + counts, "level_variance": level, "phase_precision": phase}, reading.touched
    )
