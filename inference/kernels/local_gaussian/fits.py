"""The kernels of `LocalGaussian` as methods of `fit`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.special import gammaln

from ....audio import InputError
from ....models import LocalGaussian
from ....models.features.mixing import PAN_RANGE
from ....models.local_gaussian import Mixture
from ...core import retention
from ...core.hooks import Sweeper, ascend, start, sweeper
from ...core.program import LARGE, Program, Values
from ...core.progress import bar
from ...core.result import Options, Result
from ...core.target import Start
from . import mixing_start, mixing_steps, updates, variance_steps
from .mixing_steps import Wishart
from .updates import SPATIAL_SITES, Problem, State

STEPS = 50
_POOR_PAN = 5e-3
_MOST_VARIANCES = 60_000_000  # about 10 GB of working arrays


class Outset(NamedTuple):
    """What is known before any variance is: `angles` if the pan is inferred, `spatial` for full rank."""

    problem: Problem
    angles: mixing_start.Angles | None
    spatial: Wishart | None

    @property
    def values(self) -> dict[str, Any]:
        if self.spatial is not None:
            return self.spatial.effective(True)
        return {} if self.angles is None else {"pan": jnp.asarray(self.angles.pan)}


def _problem(mixture: Mixture) -> Problem:
    if np.prod(mixture.size) > _MOST_VARIANCES:
        raise InputError("The recording is too long to fit as a whole. Use separate, which works in pieces.")
    return Problem(mixture.coefficients, mixture.mixing, mixture.noise, mixture.floor)  # type: ignore[arg-type]


def _outset(model: LocalGaussian, mixture: Mixture, init: Values) -> Outset:
    problem, (sources, _, frames), data = (
        jax.device_put(_problem(mixture)),
        mixture.size,
        mixture.coefficients,
    )
    assert data is not None
    if mixture.mixing is not None:
        return Outset(problem, None, None)
    if model.infers_pan(len(data)):
        return Outset(problem, mixing_start.find_pan(data, sources), None)
    if "spatial_diagonal" in init and "spatial_lower" in init:
        covariance = jnp.moveaxis(problem.mixing_at(init).covariance, -1, 1)
    else:
        covariance = mixing_start.find_covariances(data, mixture.layout.transform.frequencies, sources)
    observations = frames * variance_steps.terms(model.prior)
    return Outset(problem, None, Wishart.given(observations, observations * covariance))


def _first_state(
    model: LocalGaussian, outset: Outset, init: Values, key: Array, spread: bool = True
) -> State:
    spatial = outset.values | {name: init[name] for name in SPATIAL_SITES if name in init}
    mixing = outset.problem.mixing_at(spatial)
    values = updates.first_values(model.prior, outset.problem, mixing, key)
    values |= {name: init[name] for name in values if name in init}
    wishart = outset.spatial
    if wishart is not None:
        wishart = wishart._replace(scatter=wishart.freedom * jnp.moveaxis(mixing.covariance, -1, 1))
    return State(
        variance_steps.believe(model.prior, values, mixing.root.shape[2], spread), spatial.get("pan"), wishart
    )


@ascend.register
def _(
    model: LocalGaussian, program: Program, method: str, init: Values, key: Array, options: Options
) -> Result:
    outset, spread = _outset(model, model.mixture(*program.arguments, **program.inputs), init), method == "vb"
    state, trace = _first_state(model, outset, init, key, spread), []
    steps = options.steps or STEPS
    with bar(method, steps, options.progress) as advance:
        for _ in range(steps + 1):  # the last only measures
            final = state
            state, objective = updates.step(model.prior, spread, outset.problem, state)
            trace.append(float(objective))
            advance(1)
    point = {
        name: np.asarray(value)[None, None] for name, value in final.effective(model.prior, spread).items()
    }
    notes = _cautions(outset.angles)
    if not spread:
        return Result("point", point, objective=np.array(trace), warnings=notes)
    count = options.draws or (100 if program.size > LARGE else 1000)
    generator, bulky = (
        np.random.default_rng(jax.random.key_data(key).tolist()),
        retention.bulky(program, count, options),
    )
    values, moments = _spatial_draws(model, outset, final, count, generator), {}
    log_guide = np.zeros((1, count))
    for name, belief in jax.device_get(final.beliefs).items():
        inverse = variance_steps.is_reciprocal(model.prior, name)
        shape, rate = np.broadcast_arrays(belief.shape, belief.rate)
        if name in bulky:
            moments[name] = _moments(shape, rate, inverse)
            name, shape, rate = name + retention.SUBSET, retention.subset(shape), retention.subset(rate)
        draws = generator.standard_gamma(shape, (1, count, *shape.shape)) / rate
        draws = np.maximum(draws, 1e-300)
        values[name] = 1 / draws if inverse else draws
        density = (
            shape * np.log(rate)
            - gammaln(shape)
            + (shape + (1 if inverse else -1)) * np.log(draws)
            - rate * draws
        )
        log_guide += density.reshape(1, count, -1).sum(axis=2)
    stats = {} if bulky or outset.problem.mixing is None else {"log_guide": log_guide}
    return Result(
        "variational", values, stats, objective=np.array(trace), warnings=notes, moments=moments, basis=point
    )


def _moments(shape: np.ndarray, rate: np.ndarray, inverse: bool) -> Float[np.ndarray, "2 *shape"]:
    if not inverse:
        return np.stack([shape, np.sqrt(shape)]) / rate
    with np.errstate(divide="ignore"):  # a vague belief has no finite mean or spread
        mean = rate / np.maximum(shape - 1, 0)
        return np.stack([mean, mean / np.sqrt(np.maximum(shape - 2, 0))])


def _spatial_draws(
    model: LocalGaussian, outset: Outset, state: State, count: int, generator: np.random.Generator
) -> dict[str, np.ndarray]:
    if state.spatial is not None:
        keys = jax.random.split(jax.random.key(generator.integers(2**31)), count)
        return {name: np.asarray(value)[None] for name, value in _wishart_draws(state.spatial, keys).items()}
    if outset.angles is None:
        return {}
    # The curvature holds the variances fixed, so it alone would be too sure. The jackknife does not, but
    # misses the pull of the other sources, which on the tuning mixtures was about as large again.
    sd = np.hypot(_pan_precision(model, outset.problem, state) ** -0.5, 2 * outset.angles.sd)
    return {"pan": np.clip(generator.normal(state.pan, sd, (1, count, len(sd))), *PAN_RANGE)}  # type: ignore[arg-type]


@jax.jit
def _wishart_draws(belief: Wishart, keys: Array) -> dict[str, Array]:
    return jax.lax.map(belief.draw, keys)


def _pan_precision(model: LocalGaussian, problem: Problem, state: State) -> Float[np.ndarray, "sources"]:
    values = state.effective(model.prior, True)
    return np.asarray(_information(problem, values)) + 12 / 180**2


@jax.jit
def _information(problem: Problem, values: Values) -> Float[Array, "sources"]:
    variance = variance_steps.variance_of(values)
    solved = problem.solve(variance, problem.mixing_at(values))
    return jnp.sum(mixing_steps.pan_scores(values["pan"], variance, solved) ** 2, axis=(1, 2))


def _cautions(angles: mixing_start.Angles | None) -> tuple[str, ...]:
    if angles is None:
        return ()
    if angles.misfit > _POOR_PAN:
        return ("Pan angles fit this recording poorly. If it was made in a room, ask for full rank.",)
    if np.any(np.diff(angles.pan) < 2) or angles.sd.max() > 2:
        return ("Some pan angles are close together or vague, so there may be fewer sources than asked for.",)
    return ()


def _settled(model: LocalGaussian, outset: Outset, init: Values, key: Array) -> State:
    """Half of a VB fit: where samplers begin."""
    state = _first_state(model, outset, init, key)
    for _ in range(0 if init else STEPS // 2):
        state = updates.step(model.prior, True, outset.problem, state)[0]
    return state


@sweeper.register
def _(model: LocalGaussian, *arguments: Any, **inputs: Any) -> Sweeper:
    mixture = model.mixture(*arguments, **inputs)
    problem = _problem(mixture)
    outset = None if mixture.coefficients is None else _outset(model, mixture, {})

    def begin(key: Array) -> Values:
        assert outset is not None
        return _settled(model, outset, {}, key).effective(model.prior, True)

    def sweep(values: Values, observed: Values, key: Array) -> Values:
        return updates.sweep(model.prior, problem._replace(mixture=observed["coefficients"]), values, key)

    return Sweeper(begin, sweep, {"coefficients": mixture.coefficients})


@start.register
def _(model: LocalGaussian, data: Any, inputs: Values, init: Values) -> Start:
    outset = _outset(model, model.mixture(data, **inputs), init)
    state = _settled(model, outset, init, jax.random.key(0))
    values = jax.device_get(state.effective(model.prior, True))
    # VB is too sure, and its precision is cut to suit.
    precision: dict[str, Any] = {name: np.sqrt(belief.shape) for name, belief in state.beliefs.items()}
    if state.pan is not None:
        slope = (state.pan - PAN_RANGE[0]) * (PAN_RANGE[1] - state.pan) / 180
        precision["pan"] = _pan_precision(model, outset.problem, state) * slope**2
    if state.spatial is not None:
        precision["spatial_diagonal"] = state.spatial.freedom / 4
        precision["spatial_lower"] = (
            state.spatial.freedom / 4 / values["spatial_diagonal"].max(axis=2)[..., None, None]
        )
    flat = [np.broadcast_to(precision[name], value.shape).ravel() for name, value in values.items()]
    return Start(values, np.concatenate(flat))
