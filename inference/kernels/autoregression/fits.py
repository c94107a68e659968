"""The kernels of `AR` as methods of `fit`, and the start of the others."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Float
from scipy.linalg import block_diag

from ....models import AR
from ....models.ar import Seen
from ....models.distributions.bursts import Bursts
from ...core.gamma import Prior, scattered
from ...core.hooks import Sweeper, ascend, start, sweeper
from ...core.program import Values
from ...core.reading import Reading, read
from ...core.result import Options, Result, point
from ...core.target import Start
from ...progress import bar
from . import em, gibbs
from .problem import Problem
from .unknown import cholesky

STEPS, _START_STEPS = 300, 20
_SETTLED = 1e-3  # the relative change of the variance in a round
_BASIS_DRAWS = 64
_SCATTER = 3.0  # posterior standard deviations


class ScaledProblem(NamedTuple):
    """A recording is `offset` plus `scale` times the problem's samples."""

    problem: Problem
    offset: float
    scale: float

    def state(self, init: Values, rounds: int) -> em.State:
        given = {name: init[name] for name in ("coefficients", *self.problem.priors) if name in init}
        state = em.run(self.problem, 1)
        return em.run(
            self.problem, rounds, em.expected(self.problem, state._replace(**given)) if given else state
        )

    def precision(self, state: em.State) -> Float[np.ndarray, "lag lag"]:
        """Of the coefficients, given all else."""
        upper = np.triu(em.products(self.problem, state)[1:, 1:]) / state.variance
        return upper + np.triu(upper, 1).T + np.diag(self.problem.spread**-2 / state.shrinkage)

    def values(self, state: em.State) -> dict[str, Any]:
        problem = self.problem
        found = {name: np.asarray(getattr(state, name)) for name in ("coefficients", *problem.priors)}
        if "click_variance" in found:
            found |= {"hit": 1 * state.hit, "click": state.hit * (problem.samples - state.mean)}
        if problem.sides.any():
            found["excess"] = np.maximum(problem.sides * (state.mean - problem.samples), 1e-9)[
                problem.sides != 0
            ]
        return found


@read.register
def _(model: AR, reading: Reading) -> ScaledProblem:
    program = reading.program
    seen: Seen = model.analyse(program.arguments[0] if program.arguments else None, **program.inputs)
    data, length, count = seen.data, len(seen.sides), int(np.count_nonzero(seen.sides))
    offset, scale = float(data.offset), 10 ** (float(data.level_db) / 20)
    # With no recording, any noise will do to start from.
    noise = np.random.default_rng(0).normal(size=length)
    samples = noise if data.samples is None else (np.asarray(data.samples) - offset) / scale
    problem = Problem.of(model, samples, ~data.mask, seen.sides, data.rate)

    priors, shapes = {}, {"swell": (int(seen.blocks[-1]) + 1,)}
    for name, (shape, rate) in problem.priors.items():
        found = reading.prior(
            name, dist.InverseGamma, shapes.get(name, ()), single=True, concentration=shape, rate=rate
        )
        priors[name] = Prior(*found)
    spread = reading.parameter("coefficients", "scale", model.spread, lambda at: at["shrinkage"] ** 0.5)
    spread = np.resize(spread, model.order)
    reading.latent("coefficients", lambda at: dist.Normal(0, at["shrinkage"] ** 0.5 * spread), (model.order,))
    begin, end = (
        reading.parameter("hit", *one) for one in zip(("begin", "end"), problem.chances, strict=True)
    )
    if model.clicks_per_second:
        reading.latent("hit", Bursts(begin, end, length), (length,))
        reading.latent("click", lambda at: dist.Normal(0, at["click_variance"] ** 0.5), (length,))
    if count:
        reading.latent("excess", dist.ImproperUniform(dist.constraints.positive, (), ()), (count,), root=True)
    elif model.clipped_at is not None and data.samples is None:
        reading.refuse("y", "is clipped, and the kernel must know where. Give it a recording")

    def likelihood(at: Values) -> dist.Distribution:
        clicks, swell = at.get("hit", 0) * at.get("click", 0.0), at.get("swell", jnp.ones(1))
        return seen.process(at["coefficients"], at["variance"], swell, clicks, at.get("excess", 0.0))

    reading.observed("y", likelihood, data.samples)
    changes: dict[str, Any] = {
        "priors": priors,
        "spread": spread,
        "chances": (float(begin), float(end)),
        "opening": seen.opening,
    }
    return ScaledProblem(problem._replace(**changes), offset, scale)


@ascend.register
def _(model: AR, reading: Reading, method: str, init: Values, key: Array, options: Options) -> Result:
    setup: ScaledProblem = reading.problem
    state, steps, calm = setup.state(init, 0), options.steps or STEPS, 0
    with bar("updating", None, options.progress) as advance:
        for _ in range(steps):
            before, state = state, em.run(setup.problem, 1, state)
            changes = [
                np.log(getattr(state, name) / getattr(before, name)) for name in ("variance", "shrinkage")
            ]
            calm = (calm + 1) * bool(np.abs(changes).max() < _SETTLED)
            advance(1)
            if calm == 3:
                break
    unfinished = f"The updates stopped after {steps} steps, short of a mode. Raise steps."
    basis = None
    if state.layout is not None and (state.hit.any() or setup.problem.sides.any()):
        # The signal's error bars need the spread of the clicks and excesses, and not only their means.
        means = np.tile(state.mean, (_BASIS_DRAWS, 1))
        generator = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        means[:, state.layout.places] = em.gaussian(setup.problem, state).draws(_BASIS_DRAWS, generator)
        draws = [setup.values(state._replace(mean=mean)) for mean in means]
        basis = jax.tree.map(lambda *each: np.stack(each)[None], *draws)
    return Result("point", point(setup.values(state)), basis=basis, warnings=(unfinished,) * (calm < 3))


@sweeper.register
def _(model: AR, reading: Reading) -> Sweeper:
    setup: ScaledProblem = reading.problem
    state, problem = setup.state({}, _START_STEPS), setup.problem
    first, steps = setup.values(state), _SCATTER * np.linalg.inv(cholesky(setup.precision(state)))

    def begin(key: Array) -> Values:
        keys = jax.random.split(key)
        positive = scattered({name: one for name, one in first.items() if name in problem.priors}, keys[0])
        shift = jax.random.normal(keys[1], (problem.order,)) @ steps
        return first | positive | {"coefficients": state.coefficients + shift}

    def sweep(values: Values, observed: Values, key: Array) -> Values:
        samples = jnp.where(problem.missing, 0.0, (observed["y"] - setup.offset) / setup.scale)
        return gibbs.sweep(problem, values, samples, reading.touched, key)

    return Sweeper(begin, sweep, {"y": setup.offset + setup.scale * problem.samples})


@start.register
def _(model: AR, reading: Reading, init: Values) -> Start:
    """The coefficients are strongly correlated, so their whole precision matrix is given, if nothing else is large."""
    setup: ScaledProblem = reading.problem
    state = setup.state(init, _START_STEPS)
    values = setup.values(state)
    if len(values) > 3:
        return Start(values)
    counts = setup.problem.order, setup.problem.weights.sum()
    return Start(values, block_diag(setup.precision(state), np.diag(counts) / 2))
