"""Data that the program draws afresh, under its posterior or its prior, for ArviZ's predictive checks."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers

from ...audio import InputError
from ..core import averaging
from ..core.compiling import compiled
from ..core.program import Program, Values
from ..core.retention import WHOLE_DRAWS
from ..threads import thread_map
from .record import Record, check_size

MOST_PRIOR_DRAWS = 200


def predictive(posterior: Record) -> Values:
    """Each observed site under each draw. Where only some draws are whole, under those."""
    program = posterior.program.verified()
    latent, observed = program.names("latent"), _observed(program)
    values = posterior.chains if set(latent) <= set(posterior.chains) else posterior.basis
    shape = values[latent[0]].shape[:2]
    draws = averaging.spread({name: values[name] for name in latent}, shape[0] * shape[1])
    if shape == (1, 1):
        shape, draws = (1, WHOLE_DRAWS), draws * WHOLE_DRAWS
    return _run(program, draws, observed, shape, posterior.seed)


def prior(posterior: Record, count: int) -> tuple[Values, Values]:
    """The other sites, and the observed ones. Priors that are relative to the recording's level stay so."""
    program, count = posterior.program.verified(), min(count, MOST_PRIOR_DRAWS)
    if program.names("factor"):
        raise InputError(f"{program.label} uses numpyro.factor, so its prior cannot be drawn from.")
    observed = _observed(program)
    try:
        found = dict(_run(program, [{}] * count, list(program.sites), (1, count), posterior.seed))
    except NotImplementedError:
        raise InputError(f"{program.label} has an improper prior, which cannot be drawn from.") from None
    replicas = {name: found.pop(name) for name in observed}
    return found, replicas


def _observed(program: Program) -> list[str]:
    if not (names := program.names("observed")):
        raise InputError(f"{program.label} observes no site, so it cannot draw data.")
    return names


def _run(
    program: Program, draws: list[Values], names: list[str], shape: tuple[int, ...], seed: int
) -> Values:
    check_size("These draws", len(draws), sum(8 * int(np.prod(program.sites[name].shape)) for name in names))

    def run(values: Values, key: Array) -> Values:
        keys = jax.random.split(key, 1 + len(names))
        given = handlers.substitute(
            handlers.seed(program, keys[0]), jax.tree.map(averaging.in_double_precision, values)
        )
        trace = handlers.trace(given).get_trace()
        return {name: _redrawn(trace[name], own) for name, own in zip(names, keys[1:], strict=True)}

    with jax.enable_x64(True):
        items = list(zip(draws, jax.random.split(jax.random.key(seed), len(draws)), strict=True))
        ready = compiled(run, *items[0])
    rows = list(thread_map(lambda item: ready(*item), items))
    return {
        name: np.stack([row[name] for row in rows]).reshape(shape + program.sites[name].shape)
        for name in names
    }


def _redrawn(site: dict[str, Any], key: Array) -> Array:
    if not site.get("is_observed"):
        return jnp.asarray(site["value"])
    distribution, shape = site["fn"], np.shape(site["value"])
    batch = shape[: len(shape) - distribution.event_dim]
    return (distribution if batch == distribution.batch_shape else distribution.expand(batch)).sample(key)
