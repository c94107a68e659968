"""Underdamped Langevin dynamics, for quick posterior averages over thousands of parameters.

There is no Metropolis step, so the draws are approximate, with a bias that shrinks with the step.
The splitting (BAOAB) is the one that is exact for Gaussians. Parameters must have standard normal priors.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

ROUND = 10  # steps between draws

Gradient = Callable[[Array], Array]
"""Of minus the log-likelihood."""


class State(NamedTuple):
    position: Float[Array, "*shape"]
    velocity: Float[Array, "*shape"]
    mass: Float[Array, "*shape"]  # the mean squared gradient, which at equilibrium is the mean curvature
    age: Float[Array, ""]  # steps taken


class Tuning(NamedTuple):
    step: float  # in units of each parameter's conditional standard deviation
    pool: int = 1  # this many neighbours along the last axis share a mass


def init(position: Float[Array, "*shape"]) -> State:
    return State(position, jnp.zeros_like(position), jnp.ones_like(position), jnp.zeros((), position.dtype))


def advance(
    gradient: Gradient, state: State, key: Array, tuning: Tuning, warming: Any, steps: int = ROUND
) -> State:
    """While `warming`, friction is higher and the masses adapt quickly."""
    dtype = state.position.dtype
    persistence = jnp.where(warming, 0.78, 0.9).astype(dtype)
    adaptation = jnp.where(warming, 0.08, 0.005).astype(dtype)

    def step(state: State, key: Array) -> tuple[State, None]:
        position, velocity, mass, age = state
        force = gradient(position) + position
        squared = jnp.mean((force**2).reshape(*force.shape[:-1], -1, tuning.pool), axis=-1).repeat(
            tuning.pool, -1
        )
        mass = mass + jnp.maximum(adaptation, 1 / (age + 1)) * (squared - mass)
        # Until each mass has seen a few gradients, the others' mean guards against a chance small one.
        scale = lax.rsqrt(jnp.maximum(mass, 1) + jnp.where(age < ROUND, 0.1 * mass.mean(), 0))
        kicked = velocity - tuning.step * jnp.clip(force * scale, -5, 5)
        # Uniform noise has the same effect as Gaussian to this order, and is far cheaper to draw.
        noise = jax.random.uniform(key, position.shape, dtype, minval=-1)
        velocity = persistence * kicked + jnp.sqrt(3 * (1 - persistence**2)) * noise
        return State(position + tuning.step / 2 * scale * (kicked + velocity), velocity, mass, age + 1), None

    return lax.scan(step, state, jax.random.split(key, steps))[0]


def draws(
    gradient: Gradient, start: Float[Array, "*shape"], key: Array, tuning: Tuning, warmup: int, count: int
) -> Float[Array, "count *shape"]:
    """`count` draws a round apart, after `warmup` rounds."""

    def one(state: State, inputs: tuple[Array, Array]) -> tuple[State, Array]:
        state = advance(gradient, state, inputs[1], tuning, warming=inputs[0] < warmup)
        return state, state.position

    total = warmup + count
    return lax.scan(one, init(start), (jnp.arange(total), jax.random.split(key, total)))[1][warmup:]
