"""The Kalman filter and its backward pass in logarithmic depth (Särkkä and García-Fernández), for an accelerator.

Each block is first conditioned on alone, as if the state at its start were known. Such pieces join associatively.
That is several times the work of `kalman.sweep`, in a few large operations and not in thousands of small ones.

S. Särkkä and Á. F. García-Fernández. "Temporal Parallelization of Bayesian Smoothers". IEEE Transactions on
Automatic Control, 2021.
"""

from collections.abc import Callable
from functools import partial
from math import ceil
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ...features import device
from . import kalman
from .kalman import Block, Future, Prediction, System, Tables, Update, Visit


class _Stretch(NamedTuple):
    """Given the state x at its start, that at its end is N(transition x + shift, covariance).

    Its samples have the log density score · x − x · information x / 2, up to a constant.
    """

    transition: Float[Array, "state state"]
    shift: Float[Array, "state"]
    covariance: Float[Array, "state state"]
    score: Float[Array, "state"]
    information: Float[Array, "state state"]


def suits(system: System) -> bool:
    """It holds every block's matrices at once, so a long recording is filtered in order."""
    return device.on_accelerator() and kalman.stored_bytes(system, kalman.BLOCK) <= kalman.KEEP_BYTES


def sweep(
    system: System, samples: Float[Array, "time"], visit: Callable[[Visit], Any], block: int = kalman.BLOCK
) -> tuple[Float[Array, ""], Any]:
    """As `kalman.sweep`."""
    tables, indices = kalman._tables(system, block), jnp.arange(ceil(len(samples) / block))
    blocks = jax.vmap(kalman._reader(system, samples, block))(indices)
    angles = jnp.outer(block * indices, system.omega)
    phases = jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=1)

    # The stationary prior is a stretch that forgets the state before it.
    alone, prior = jax.vmap(partial(_alone, tables))(blocks, phases), jnp.diag(tables.variance)
    first = _Stretch(0 * prior, 0 * tables.step, prior, 0 * tables.step, 0 * prior)
    before = jax.tree.map(lambda one, rest: jnp.concatenate([one[None], rest[:-1]]), first, alone)
    past = lax.associative_scan(jax.vmap(_joined), before)
    predictions = Prediction(past.shift, prior - past.covariance, phases)
    _, updates, terms = jax.vmap(partial(kalman._condition, tables))(predictions, blocks)

    look_back = jax.vmap(partial(kalman._look_back, tables))
    nothing = Future(jnp.zeros_like(past.shift), jnp.zeros_like(past.covariance))
    own = look_back(nothing, blocks, predictions, updates)[0]
    transitions = jax.vmap(partial(_closed_loop, tables))(blocks, phases, updates)[0]
    onwards = lax.associative_scan(jax.vmap(_carried_back), (transitions, own), reverse=True)[1]
    futures = jax.tree.map(lambda one, last: jnp.concatenate([one[1:], last[:1]]), onwards, nothing)
    return terms.sum(), jax.vmap(visit)(look_back(futures, blocks, predictions, updates)[1])


def _closed_loop(
    tables: Tables, block: Block, phase: Float[Array, "2 bands"], update: Update
) -> tuple[Float[Array, "state state"], Float[Array, "block state"]]:
    """The slopes, in the predicted mean, of the next one and of minus the innovation."""
    observation = update.whitener @ (kalman.loadings(tables, block, phase) * tables.decay)
    return jnp.diag(tables.step) - (update.whitener @ update.cross * tables.step).T @ observation, observation


def _alone(tables: Tables, block: Block, phase: Float[Array, "2 bands"]) -> _Stretch:
    prior = jnp.diag(tables.variance)
    end, update, _ = kalman._condition(tables, Prediction(0 * tables.step, prior, phase), block)
    transition, observation = _closed_loop(tables, block, phase, update)
    return _Stretch(
        transition,
        end.mean,
        prior - end.explained,
        update.innovation @ observation,
        observation.T @ observation,
    )


def _joined(first: _Stretch, second: _Stretch) -> _Stretch:
    weighed = jnp.linalg.inv(jnp.eye(len(first.shift)) + first.covariance @ second.information)
    forwards, backwards = second.transition @ weighed, (weighed @ first.transition).T
    covariance = forwards @ first.covariance @ second.transition.T + second.covariance
    information = backwards @ second.information @ first.transition + first.information
    return _Stretch(
        forwards @ first.transition,
        forwards @ (first.shift + first.covariance @ second.score) + second.shift,
        (covariance + covariance.T) / 2,
        backwards @ (second.score - second.information @ first.shift) + first.score,
        (information + information.T) / 2,
    )


def _carried_back(later: tuple[Array, Future], earlier: tuple[Array, Future]) -> tuple[Array, Future]:
    (onward, future), (transition, own) = later, earlier
    return onward @ transition, Future(
        own.score + future.score @ transition,
        own.information + transition.T @ future.information @ transition,
    )
