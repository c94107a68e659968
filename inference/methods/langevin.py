"""Underdamped Langevin dynamics, for quick posterior averages over thousands of parameters.

There is no Metropolis step, so the draws are approximate, with a bias that shrinks with the step.
The splitting (BAOAB) is the one that is exact for Gaussians.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Float
from numpyro.infer.util import log_density

from ..core.compiling import traced
from ..core.program import Program, Site, Values
from ..core.result import Options, Result
from ..core.target import Target
from . import mcmc
from .optimise import centred, climbed, rescaled

ROUND = 10  # steps between draws
_HEAT_LIMIT = 0.25

Gradient = Callable[[Array], Array]
"""Of minus the log posterior density."""


class State(NamedTuple):
    position: Float[Array, "*shape"]
    velocity: Float[Array, "*shape"]
    mass: Float[Array, "*shape"]  # the mean squared gradient, which at equilibrium is the mean curvature
    age: Float[Array, ""]  # steps taken
    temperature: Float[Array, ""]  # the mean of position times force, which under the posterior is one


class Tuning(NamedTuple):
    step: float  # in units of each parameter's conditional standard deviation
    pool: int = 1  # this many neighbours along the last axis share a mass
    least_mass: Any = 1.0  # which standard normal priors guarantee; one number, or one for each parameter
    adaptation: float = 0.005  # the share of each mass that a step renews, once the warm-up is over


GENERAL_TUNING = Tuning(step=0.35, least_mass=1e-6)


def init(position: Float[Array, "*shape"]) -> State:
    zero = jnp.zeros((), position.dtype)
    return State(position, jnp.zeros_like(position), jnp.ones_like(position), zero, zero)


def advance(
    gradient: Gradient, state: State, key: Array, tuning: Tuning, warming: Any, steps: int = ROUND
) -> State:
    """While `warming`, friction is higher and the masses adapt quickly."""
    dtype = state.position.dtype
    persistence = jnp.where(warming, 0.78, 0.9).astype(dtype)
    adaptation = jnp.where(warming, 0.08, tuning.adaptation).astype(dtype)

    def step(state: State, key: Array) -> tuple[State, None]:
        position, velocity, mass, age, _ = state
        force, size = gradient(position), position.shape[-1]
        padded = jnp.pad(force**2, [(0, 0)] * (force.ndim - 1) + [(0, -size % tuning.pool)])
        squared = (
            padded.reshape(*force.shape[:-1], -1, tuning.pool)
            .mean(axis=-1)
            .repeat(tuning.pool, -1)[..., :size]
        )
        mass = mass + jnp.maximum(adaptation, 1 / (age + 1)) * (squared - mass)
        # Until each mass has seen a few gradients, the others' mean guards against a chance small one.
        least = jnp.maximum(tuning.least_mass, 0.97**age)
        scale = lax.rsqrt(jnp.maximum(mass, least) + jnp.where(age < ROUND, 0.1 * mass.mean(), 0))
        kicked = velocity - tuning.step * jnp.clip(force * scale, -5, 5)
        # Uniform noise has the same effect as Gaussian to this order, and is far cheaper to draw.
        noise = jax.random.uniform(key, position.shape, dtype, minval=-1)
        velocity = persistence * kicked + jnp.sqrt(3 * (1 - persistence**2)) * noise
        moved = position + tuning.step / 2 * scale * (kicked + velocity)
        return State(moved, velocity, mass, age + 1, jnp.mean(position * force)), None

    return lax.scan(step, state, jax.random.split(key, steps))[0]


def draws(
    gradient: Gradient,
    start: Float[Array, "*shape"],
    key: Array,
    tuning: Tuning,
    warmup: int,
    count: int,
    made: int | None = None,
) -> Float[Array, "count *shape"]:
    """`count` draws a round apart, after `warmup` rounds. Given `made`, which may be traced, the rest are zero."""
    keys = jax.random.split(key, warmup + count)

    def one(index: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        state = advance(gradient, carry[0], keys[index], tuning, warming=index < warmup)
        return state, carry[1].at[index].set(state.position)

    nowhere = jnp.zeros((len(keys), *start.shape), start.dtype)
    rounds = warmup + (count if made is None else made)
    return lax.fori_loop(0, rounds, one, (init(start), nowhere))[1][warmup:]


class _Walker(NamedTuple):
    state: State
    key: Array
    warmup: Array

    @property
    def temperature(self) -> Array:
        return self.state.temperature


def run(target: Target, key: Array, options: Options) -> Result:
    """The method "langevin". Chains start round the mode, since from far away the adapted masses would creep."""
    if target.whitened:
        target = centred(target, options.progress)
    else:
        target = rescaled(climbed(rescaled(target, rounds=4), options.progress), rounds=4)
    gradient = jax.grad(target.energy)

    def step(walker: _Walker) -> _Walker:
        key, now = jax.random.split(walker.key)
        warming = walker.state.age < ROUND * walker.warmup
        return walker._replace(state=advance(gradient, walker.state, now, GENERAL_TUNING, warming), key=key)

    chain = mcmc.Chain(
        lambda key, position, warmup: _Walker(init(position), key, jnp.asarray(warmup)),
        step,
        lambda walker: target.sites(walker.state.position),
    )
    start_key, chain_key = jax.random.split(key)
    starts = list(jax.random.normal(start_key, (options.chains, target.size)))
    result = mcmc.run(chain, target.program, starts, chain_key, options)
    return replace(result, kind="unadjusted", warnings=_warnings(result.stats["temperature"]))


def _warnings(temperature: Float[np.ndarray, "chains draws"]) -> tuple[str, ...]:
    """Chains can agree with each other and still be wrong, if their steps are too long for the posterior."""
    batches = np.array([part.mean() for part in np.array_split(temperature.ravel(), 8)])
    if abs(batches.mean() - 1) < _HEAT_LIMIT + 3 * batches.std() / 7**0.5:
        return ()
    return (
        f"The chains' temperature is {batches.mean():.2g} where it should be 1, so their spread is wrong. "
        'Raise warmup, or use "nuts".',
    )


def is_standard(program: Program) -> bool:
    """Whether every latent site is standard normal, as the tasks' short chains of fixed tuning assume."""
    return not program.names("factor") and all(
        program.sites[name].standard for name in program.names("latent")
    )


def flattened(
    program: Program, sites: Mapping[str, Site], start: Values, read: Callable[[Any, Any], Any]
) -> tuple[Partial, Float[np.ndarray, "size"]]:
    """A standard program as a function of one vector, and that vector at `start`, or at zero where it is silent.

    The function gives minus the log density, and `read(distribution, value)` of the observed site. It
    is `traced`, so all pieces of one size share their compiled code.
    """
    parts = {
        name: start.get(name, np.zeros(site.shape)) for name, site in sites.items() if site.kind == "latent"
    }
    position = np.concatenate([np.ravel(part) for part in parts.values()], dtype=jnp.result_type(float))
    ends = np.cumsum([np.size(part) for part in parts.values()])

    def evaluate(position: Array) -> tuple[Array, Any]:
        pieces = zip(parts, jnp.split(position, ends[:-1]), strict=True)
        with numpyro.validation_enabled(False):
            density, trace = log_density(
                program, (), {}, {name: one.reshape(sites[name].shape) for name, one in pieces}
            )
        (observed,) = (trace[name] for name, site in sites.items() if site.kind == "observed")
        return -density, read(observed["fn"], observed["value"])

    return traced(evaluate, position), position
