"""Inference in one layer of deformations: belief propagation, with EM for the noise variances."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from ....models.distributions.field import Field
from . import belief_propagation
from .belief_propagation import Grid, Messages

SWEEPS, LEARNING_SWEEPS = 30, 6
DAMPING = 0.5  # without it, neighbouring rows can swap beliefs for ever
TOLERANCE = 5e-3
"""Of the beliefs' mean total variation between sweeps. A few nodes on a loopy grid may never settle."""


class Priors(NamedTuple):
    """Of one layer: the range of its variances, and each kernel's probability unless all are alike."""

    low: Any
    high: Any
    kernel: Any = None


class Layer(NamedTuple):
    """`changes` holds how far the beliefs moved in each sweep."""

    beliefs: Grid
    variance: Float[Array, "frequency"]
    messages: Messages
    changes: tuple[float, ...] = ()


def propagate(
    field: Field,
    priors: Priors,
    level: Float[Any, "frequency frames"],
    observed: Bool[Any, "frequency frames"],
    sweeps: int = SWEEPS,
    variance: Any = None,
    start: Layer | None = None,
) -> Layer:
    """Until the beliefs settle. A given `variance` is held, and `start` lends its messages."""
    priors = jax.tree.map(lambda one: np.asarray(one, level.dtype), priors)
    fixed, first = _begin(field, priors, level, observed)
    layer = first if start is None else Layer(*start[:3])
    if variance is not None:
        layer = layer._replace(variance=jnp.asarray(variance, first.variance.dtype))
    changes = []
    for index in range(sweeps):
        learning = variance is None and index < LEARNING_SWEEPS
        layer, change = _sweep(field, priors, fixed, layer, learning, DAMPING * (index > 0))
        changes.append(float(change))
        if changes[-1] < TOLERANCE and not learning:
            break
    return layer._replace(changes=tuple(changes))


@partial(jax.jit, static_argnums=0)
def _begin(field: Field, priors: Priors, level: Array, observed: Array) -> tuple[tuple[Array, ...], Layer]:
    """What no sweep changes, which is each kernel's error, the least of them, and the usable patches; and a start."""
    errors, usable = field.errors(level), field.usable(observed).astype(level.dtype)
    least = errors.min(axis=2)
    variance = _variance(field, priors, (least + errors.mean(axis=2)) / 2, usable)
    first = Layer(jnp.full_like(errors, 1 / errors.shape[2]), variance, Messages.flat(errors))
    return (errors, least, usable), first


@partial(jax.jit, static_argnums=0)
def _sweep(
    field: Field, priors: Priors, fixed: tuple[Array, ...], layer: Layer, learning: bool, damping: float
) -> tuple[Layer, Array]:
    errors, least, usable = fixed
    excess = (errors - least[..., None]) * (usable / layer.variance[:, None])[..., None]
    evidence = jnp.exp(-field.weight * excess / 2)
    if priors.kernel is not None:
        evidence = (evidence + 1e-25) * priors.kernel
    messages = belief_propagation.sweep(
        evidence, jnp.asarray(field.potentials, errors.dtype), layer.messages, damping
    )
    beliefs, ones = belief_propagation.beliefs(evidence, messages), jnp.ones(errors.shape[2], errors.dtype)
    variance = lax.cond(
        learning, lambda: _variance(field, priors, (beliefs * errors) @ ones, usable), lambda: layer.variance
    )
    return Layer(beliefs, variance, messages), jnp.mean(abs(beliefs - layer.beliefs) @ ones) / 2


def _variance(
    field: Field, priors: Priors, errors: Float[Array, "frequency steps"], usable: Array
) -> Float[Array, "frequency"]:
    """The M step. A frequency with no usable patch takes the mean of all."""
    count = usable.sum(axis=1)
    found = jnp.sum(usable * errors, axis=1) / (field.freedom * jnp.maximum(count, 1))
    return jnp.clip(
        jnp.where(count > 0, found, found @ count / jnp.maximum(count.sum(), 1)), priors.low, priors.high
    )
