"""The kernels of `LocalGaussian` as methods of `fit`."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Float
from scipy.special import gammaln

from ....audio import InputError
from ....models import LocalGaussian
from ....models.distributions.spatial_gaussian import SpatialGaussian
from ....models.features.multichannel import Mixture
from ....models.parts.rooms import PLACES
from ....models.parts.sensors import NOISE_PRIOR, noise_of
from ...core import retention
from ...core.gamma import scattered
from ...core.hooks import Effort, Sweeper, ascend, effort, start, sweeper
from ...core.program import LARGE, Program, Values
from ...core.reading import Reading, read
from ...core.result import Options, Result, point
from ...core.target import Start
from ...methods.choice import Plan
from ...progress import bar
from . import (
    mixing_steps,
    noise_steps,
    pan_start,
    place_steps,
    room_start,
    updates,
    variance_start,
    variance_steps,
)
from .mixing_steps import Matrices, Wishart
from .priors import LowRank, VariancePrior, read_mixing, read_variances
from .updates import Problem, State

STEPS = 50
_POOR_PAN = 5e-3
_PAN_SCATTER = 0.3  # degrees: several times what a second of speech leaves in doubt
_MOST_VARIANCES = 60_000_000  # about 10 GB of working arrays


@dataclass(eq=False)
class MixtureProblem:
    """The program as the kernels take it, and what several starts can share."""

    data: Mixture
    prior: VariancePrior
    problem: Problem
    tied: bool
    noisy: bool
    _rough: tuple[Any, Any] = (None, None)  # a mixing, and the rough variances under it

    @cached_property
    def angles(self) -> pan_start.Angles | None:
        """A first guess at the pan angles, if they are inferred."""
        if (limits := self.problem.pan_limits) is None:
            return None
        found = pan_start.find_pan(self.data.coefficients, self.data.size[0])  # type: ignore[arg-type]
        return found._replace(pan=np.clip(found.pan, limits[0] + 1e-3, limits[1] - 1e-3))

    @cached_property
    def _room(self) -> Values:
        """A first guess at the sites of full-rank covariances."""
        data, frames = self.data, self.data.size[2] * variance_steps.terms(self.prior)
        covariance = room_start.find_covariances(data.layout.transform, data.size[0])
        places = room_start.find_places(covariance, data.frequencies) if self.tied else {}
        return _room_sites(places, data.frequencies, covariance, frames)

    @cached_property
    def _noise(self) -> Values:
        return {"noise_gain": noise_steps.first_gain(self.data)} if self.noisy else {}

    def first_state(self, init: Values, key: Array, spread: bool = True) -> State:
        problem, wishart, noise = self.problem.noisy(self._noise), None, None
        if self.noisy:
            gain = init.get("noise_gain", self._noise["noise_gain"])
            noise = noise_steps.believe(gain, problem.noise_observations, spread)
        spatial: Values = {} if self.angles is None else {"pan": jnp.asarray(self.angles.pan)}
        if room := problem.mixing is None and self.angles is None:
            names = ["spatial_diagonal", "spatial_lower", *(PLACES if self.tied else ())]
            spatial = {name: init[name] if name in init else self._room[name] for name in names}
        spatial = {name: init.get(name, value) for name, value in spatial.items()}
        mixing = problem.mixing_at(spatial)
        if not np.array_equal(self._rough[0], mixing.root):
            self._rough = mixing.root, variance_start.rough_variances(self.prior, problem, mixing)
        values = variance_start.first_values(self.prior, problem, mixing, self._rough[1], key)
        if room:
            wishart = _room_belief(problem, spatial, self.data.size[2] * variance_steps.terms(self.prior))
        values = {name: init.get(name, value) for name, value in values.items()}
        return State(
            variance_steps.believe(self.prior, values, mixing.root.shape[2], spread),
            spatial.get("pan"),
            wishart,
            place_steps.places_in(spatial),
            jnp.zeros((), int),
            noise,
        )

    def settled(self, init: Values, key: Array) -> State:
        """Half of a VB fit: where samplers begin."""
        state = self.first_state(init, key)
        for _ in range(0 if init else STEPS // 2):
            state = updates.step(self.prior, True, self.problem, state)[0]
        return state

    def pan_precision(self, state: State) -> Float[np.ndarray, "sources"]:
        """With the variances held, so it overstates what is known."""
        low, high = np.asarray(self.problem.pan_limits)
        return (
            np.asarray(_information(self.problem, state.effective(self.prior, True))) + 12 / (high - low) ** 2
        )


@partial(jax.jit, static_argnums=3)
def _room_sites(
    places: Values, frequencies: Float[Array, "frequency"], covariance: Matrices, observations: int
) -> Values:
    scatter = observations * place_steps.whitened(places, frequencies, covariance)
    return {**places, **Wishart.given(observations, scatter).effective(True)}


@partial(jax.jit, static_argnums=2)
def _room_belief(problem: Problem, sites: Values, observations: int) -> Wishart:
    """The belief whose mean precision is that of these sites."""
    own = problem.mixing_at({name: sites[name] for name in sites if name not in PLACES}).covariance
    belief = Wishart.given(observations, jnp.moveaxis(own, -1, 1))
    return belief._replace(scatter=belief.freedom * jnp.moveaxis(own, -1, 1))


@read.register
def _(model: LocalGaussian, reading: Reading) -> MixtureProblem:
    data = model.analyse(*reading.program.arguments, **reading.program.inputs)
    if np.prod(data.size) > _MOST_VARIANCES:
        raise InputError("The recording is too long to fit as a whole. Use separate, which works in pieces.")
    limits, (prior, floor) = read_mixing(model, reading, data), read_variances(model, reading, data)

    if noisy := model.noise == "inferred":
        reading.latent("noise_gain", dist.InverseGamma(*NOISE_PRIOR), data.size[1:2], root=True)

    def likelihood(values: Values) -> SpatialGaussian:
        variance = (
            values["atoms"] @ values["activations"] if isinstance(prior, LowRank) else values["variance"]
        )
        mixing = mixing_steps.mixing_of(data.mixing, values, data.frequencies)
        noise = noise_of(values["noise_gain"], data.noise, data.live) if noisy else data.noise
        return SpatialGaussian(variance, mixing, noise, data.layout)  # type: ignore[arg-type]

    reading.observed("coefficients", likelihood, data.coefficients)
    problem = Problem(data.coefficients, data.mixing, data.noise, floor, limits, data.frequencies, data.live)  # type: ignore[arg-type]
    return MixtureProblem(data, prior, jax.device_put(problem), model.spatial == "tied", noisy)


@ascend.register
def _(
    model: LocalGaussian, reading: Reading, method: str, init: Values, key: Array, options: Options
) -> Result:
    setup, program, spread = reading.problem, reading.program, method == "vb"
    state, trace = setup.first_state(init, key, spread), []
    steps = options.steps or STEPS
    with bar(method, steps, options.progress) as advance:
        for _ in range(steps + 1):  # the last only measures
            final = state
            state, objective = updates.step(setup.prior, spread, setup.problem, state)
            trace.append(float(objective))
            advance(1)
    mode = point(final.effective(setup.prior, spread))
    notes = _cautions(setup.angles)
    if not spread:
        return Result("point", mode, objective=np.array(trace), warnings=notes)
    count = options.draws or (100 if program.size > LARGE else 1000)
    generator = np.random.default_rng(jax.random.key_data(key).tolist())
    bulky = retention.bulky(program, count, options)
    values, moments = _spatial_draws(setup, final, count, generator), {}
    log_guide = np.zeros((1, count))
    for name, belief in jax.device_get(final.all_beliefs).items():
        inverse = name == "noise_gain" or variance_steps.is_reciprocal(setup.prior, name)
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
    stats = {} if bulky or setup.problem.mixing is None else {"log_guide": log_guide}
    return Result(
        "variational", values, stats, objective=np.array(trace), warnings=notes, moments=moments, basis=mode
    )


def _moments(shape: np.ndarray, rate: np.ndarray, inverse: bool) -> Float[np.ndarray, "2 *shape"]:
    if not inverse:
        return np.stack([shape, np.sqrt(shape)]) / rate
    with np.errstate(divide="ignore"):  # a vague belief has no finite mean or spread
        mean = rate / np.maximum(shape - 1, 0)
        return np.stack([mean, mean / np.sqrt(np.maximum(shape - 2, 0))])


def _spatial_draws(
    setup: MixtureProblem, state: State, count: int, generator: np.random.Generator
) -> dict[str, np.ndarray]:
    if state.spatial is not None:
        keys = jax.random.split(jax.random.key(generator.integers(2**31)), count)
        held = {
            name: np.repeat(np.asarray(value)[None], count, axis=0) for name, value in state.places.items()
        }
        return {
            name: np.asarray(value)[None]
            for name, value in (_wishart_draws(state.spatial, keys) | held).items()
        }
    if setup.angles is None:
        return {}
    draws = generator.normal(state.pan, setup.pan_precision(state) ** -0.5, (1, count, setup.data.size[0]))  # type: ignore[arg-type]
    return {"pan": np.clip(draws, *np.asarray(setup.problem.pan_limits))}


@jax.jit
def _wishart_draws(belief: Wishart, keys: Array) -> dict[str, Array]:
    return jax.lax.map(belief.draw, keys)


@jax.jit
def _information(problem: Problem, values: Values) -> Float[Array, "sources"]:
    variance = variance_steps.variance_of(values)
    solved = problem.noisy(values).solve(variance, problem.mixing_at(values))
    return jnp.sum(mixing_steps.pan_scores(values["pan"], variance, solved) ** 2, axis=(1, 2))


def jackknife_sd(plan: Plan) -> Float[np.ndarray, "sources"]:
    """How far each pan angle's first guess moves, as one stretch of time after another is left out."""
    with jax.enable_x64(True):
        return plan.reading.problem.angles.sd


def _cautions(angles: pan_start.Angles | None) -> tuple[str, ...]:
    if angles is None:
        return ()
    if angles.misfit > _POOR_PAN:
        return ("Pan angles fit this recording poorly. If it was made in a room, ask for full rank.",)
    if np.any(np.diff(angles.pan) < 2) or angles.sd.max() > 2:
        return ("Some pan angles are close together or vague, so there may be fewer sources than asked for.",)
    return ()


@sweeper.register
def _(model: LocalGaussian, reading: Reading) -> Sweeper:
    setup, held = reading.problem, reading.touched

    def sweep(values: Values, observed: Values, key: Array) -> Values:
        return updates.sweep(
            setup.prior, setup.problem._replace(mixture=observed["coefficients"]), values, key, held
        )

    def begin(key: Array) -> Values:
        """Each chain factorises the variances afresh. The mixing is scattered too little to swap the sources."""
        keys = jax.random.split(key, 3)
        state = setup.settled({}, keys[0])
        mode = state.effective(setup.prior, True)
        values = scattered({name: mode[name] for name in state.all_beliefs}, keys[1])
        if state.pan is not None:
            low, high = setup.problem.pan_limits
            turned = state.pan + _PAN_SCATTER * jax.random.normal(keys[2], state.pan.shape)
            values["pan"] = jnp.clip(turned, low + 1e-3, high - 1e-3)
        return values | ({} if state.spatial is None else {**state.places, **state.spatial.draw(keys[2])})

    return Sweeper(begin, sweep, {"coefficients": setup.data.coefficients})


@effort.register
def _(model: LocalGaussian, program: Program, method: str) -> Effort | None:
    """Which source owns a quiet region changes only over thousands of sweeps."""
    return Effort(150, 250, 7900) if method == "gibbs" and program.size > LARGE else None


@start.register
def _(model: LocalGaussian, reading: Reading, init: Values) -> Start:
    setup = reading.problem
    state = setup.settled(init, jax.random.key(reading.seed))
    values = jax.device_get(state.effective(setup.prior, True))
    # VB is too sure, and its precision is cut to suit.
    precision: dict[str, Any] = {name: np.sqrt(belief.shape) for name, belief in state.all_beliefs.items()}
    if state.pan is not None:
        low, high = setup.problem.pan_limits
        precision["pan"] = (
            setup.pan_precision(state) * ((state.pan - low) * (high - state.pan) / (high - low)) ** 2
        )
    if state.spatial is not None:
        precision |= {name: place_steps.STEP[name] ** -2 for name in state.places}
        precision["spatial_diagonal"] = state.spatial.freedom / 4
        precision["spatial_lower"] = (
            state.spatial.freedom / 4 / values["spatial_diagonal"].max(axis=2)[..., None, None]
        )
    return Start(
        values, {name: np.broadcast_to(precision[name], value.shape) for name, value in values.items()}
    )
