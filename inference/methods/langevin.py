"""Underdamped Langevin dynamics, for quick posterior averages over thousands of parameters.

There is no Metropolis step, so the draws are approximate, with a bias that shrinks with the step.
The splitting (BAOAB) is the one that is exact for Gaussians.

A fit warns if the chains disagree, and if their temperature is far from one. The temperature is the mean of
position times gradient, which is one under the true posterior. The chains start round a mode, so they can miss
other modes, and they fail in the funnel of a centred hierarchical model. Use NUTS there, or a non-centred form.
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

from ...audio.errors import finite_number
from ..core.compiling import traced
from ..core.program import Program, Site, Values
from ..core.result import Options, Run
from ..core.target import Target
from .engine import Kernel
from .gradients import GradientSampler, resumed
from .optimise import WIDEST_LOG, climbed, rescaled
from .sampling import Placed

KEYWORDS = ("step_size",)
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
    least_mass: Any = 1.0  # which standard normal priors guarantee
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


def kernel(gradient: Callable[[Array, State], Gradient], tuning: Tuning, warmup: Any) -> Kernel:
    """A step of the kernel is a round. `gradient` gives that round's, from a key and the state."""

    def step(key: Array, state: State) -> tuple[State, Values]:
        state = advance(gradient(key, state), state, key, tuning, warming=state.age < ROUND * warmup)
        return state, {"temperature": state.temperature}

    return Kernel(lambda _, position: init(position), step, lambda state: state.position)


class Langevin(GradientSampler):
    kind = "unadjusted"

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        step = finite_number("step_size", self.keywords.get("step_size", GENERAL_TUNING.step), above=0)
        self.keywords = {"step_size": step}

    def kernel(self, context: Values) -> Kernel:
        target = replace(self.blank, **context["target"])

        def gradient(key: Array, state: State) -> Gradient:
            return jax.grad(self.completed(target, state.position, jax.random.fold_in(key, ROUND)).energy)

        tuning = GENERAL_TUNING._replace(step=self.keywords["step_size"])
        if target.scale.ndim == 1:
            least = jnp.maximum(tuning.least_mass, target.bounded * (target.scale / WIDEST_LOG) ** 2)
            tuning = tuning._replace(least_mass=least)
        found = kernel(gradient, tuning, context["warmup"])
        return found._replace(position=lambda state: target.values(state.position))

    def search(self, run: Run, options: Options) -> list[Placed]:
        """Chains start round the mode, since from far away the adapted masses would creep."""
        search_key, start_key = jax.random.split(run.key)
        target = self.located(run, search_key, options.progress)
        if not target.whitened:
            target = rescaled(climbed(rescaled(target, rounds=4), options.progress), rounds=4)
        starts = resumed(target, run, jax.random.normal(start_key, (options.chains, target.size)))
        return [(self._context(replace(target, observed={})), one) for one in starts]

    def at(self, values: Values, observed: Values) -> Placed:
        target = replace(self.blank.through(values), observed=observed)
        return self._context(target), jnp.zeros(target.size)

    def _context(self, target: Target) -> Values:
        return {"target": target.arrays, "warmup": np.int32(self.warmup)}

    def warnings(self, stats: Values) -> tuple[str, ...]:
        """Chains can agree with each other and still be wrong, if their steps are too long for the posterior."""
        batches = np.array([part.mean() for part in np.array_split(stats["temperature"].ravel(), 8)])
        error = min(batches.std(), 1.0) / 7**0.5  # or else a few wild steps would excuse themselves
        if abs(batches.mean() - 1) < _HEAT_LIMIT + 3 * error:
            return ()
        shorter = self.keywords["step_size"] / 2
        return (
            f"The chains' temperature is {batches.mean():.2g} where it should be 1, so their spread is wrong. "
            f'Call fit(..., "nuts"), or fit(..., options={{"step_size": {shorter:.2g}}}) with a longer warmup.',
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
