"""The variant of `Deformation` in which a frame may match a template, and not track the frame before (section 6)."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Bool, Float, Int
from numpyro import factor, sample

from ..distributions.field import Field
from .priors import over

_STAY = 0.9


def tracked(
    field: Field,
    level: Float[Any, "frequency frames"],
    usable: Bool[Array, "frequency steps"],
    count: int,
    spread: dist.Distribution,
) -> Bool[Array, "steps"]:
    """A short program of its own. A Markov chain gives each frame a template, or the state 0, which tracks."""
    size = {"frequency": len(level), "template": count}
    templates = sample("templates", over(dist.Normal(0, 100.0), **size))
    variance = sample("template_variance", over(spread, **size))
    state = sample("state", over(any_state(count), step=level.shape[1] - 1))
    factor("transitions", persistence(state, count))
    factor("matching", matched(field.matching(level, usable, templates, variance), state))
    return state == 0


def any_state(count: int) -> dist.Distribution:
    return dist.Categorical(logits=np.zeros(count + 1)).mask(False)


def transitions(count: int) -> Float[np.ndarray, "states states"]:
    return _STAY * np.eye(count + 1) + (1 - _STAY) / (count + 1)


@partial(jax.jit, static_argnums=1)
def persistence(state: Int[Array, "steps"], count: int) -> Float[Array, ""]:
    return jnp.log(transitions(count))[state[:-1], state[1:]].sum()


@jax.jit
def matched(matching: Float[Array, "steps templates"], state: Int[Array, "steps"]) -> Float[Array, ""]:
    return jnp.where(state > 0, matching[np.arange(len(state)), state - 1], 0).sum()
