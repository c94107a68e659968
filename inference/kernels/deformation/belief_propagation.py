"""Loopy sum-product on a grid, as forward-backward passes along every row and then every column.

F. R. Kschischang, B. J. Frey and H.-A. Loeliger. "Factor Graphs and the Sum-Product Algorithm". IEEE Transactions
on Information Theory 47(2), 498–519, 2001.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

Grid = Float[Array, "rows columns states"]


class Messages(NamedTuple):
    """For each node, the product of the two messages from its row, and of the two from its column."""

    row: Grid
    column: Grid

    @staticmethod
    def flat(like: Grid) -> "Messages":
        return Messages(jnp.ones_like(like), jnp.ones_like(like))


def sweep(
    evidence: Grid, potentials: Float[Array, "2 states states"], messages: Messages, damping: Any = 0.0
) -> Messages:
    """The potentials, along rows and along columns, must be symmetric. One sweep is exact on a chain."""
    row = _chains((evidence * messages.column).swapaxes(0, 1), potentials[0]).swapaxes(0, 1)
    row += damping * (messages.row - row)
    return Messages(row, _chains(evidence * row, potentials[1]))


def beliefs(evidence: Grid, messages: Messages) -> Grid:
    return _normalised(evidence * messages.row * messages.column)


def log_total(log_evidence: Grid, potential: Float[Array, "states states"]) -> Float[Array, "columns"]:
    """The log normaliser of each column, as a chain on its own."""

    def step(arriving: Array, local: Array) -> tuple[Array, Array]:
        total = jnp.sum(arriving * local, axis=-1, keepdims=True)
        return (arriving * local / total) @ potential, total[:, 0]

    top = log_evidence.max(axis=2, keepdims=True)
    totals = lax.scan(step, jnp.ones_like(log_evidence[0]), jnp.exp(log_evidence - top))[1]
    return jnp.sum(jnp.log(totals) + top[..., 0], axis=0)


def _chains(evidence: Grid, potential: Float[Array, "states states"]) -> Grid:
    """Along the first axis. Both directions share a loop."""

    def step(arriving: Array, local: Array) -> tuple[Array, Array]:
        return _normalised(arriving * local) @ potential, arriving

    both = jnp.stack([evidence, evidence[::-1]], axis=1)
    passed = lax.scan(step, jnp.ones_like(both[0]), both)[1]
    return _normalised(passed[:, 0] * passed[::-1, 1])


def _normalised(values: Float[Array, "*lead states"]) -> Float[Array, "*lead states"]:
    return values / (values @ jnp.ones((values.shape[-1], 1), values.dtype))
