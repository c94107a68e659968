"""A small Hermitian matrix in every bin, as nested lists of arrays.

Written out entry by entry, the algebra fuses into a few passes over the bins. That is many times
faster than a library call for each of a hundred thousand 2×2 matrices, and such
batched calls can deadlock JAX's thread pool when several chains make them at once. But the code grows
with the cube of the size, so where a few large matrices would take longer to compile than to factor, a loop
over their pivots does it.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Inexact

Vector = list[Any]
Matrix = list[list[Any]]
_LARGE, _FEW = 4, 100_000  # rows, and matrices


def build(size: int, entry: Callable[[int, int], Any]) -> Matrix:
    """From the entries on and above the diagonal."""
    upper = {(i, k): entry(i, k) for i in range(size) for k in range(i, size)}
    return [
        [upper[i, k] if i < k else upper[i, i].real if i == k else upper[k, i].conj() for k in range(size)]
        for i in range(size)
    ]


def inverse(matrix: Matrix) -> tuple[Matrix, Array]:
    """The inverse and the log determinant of a positive definite matrix, by the sweep operator."""
    size, pivots = len(matrix), []
    if _is_looped(matrix):
        swept, logs = lax.scan(_sweep_array, _array(matrix), jnp.arange(size))
        return build(size, lambda i, k: -swept[i, k]), logs.sum(axis=0)
    for pivot in range(size):
        pivots.append(matrix[pivot][pivot])
        matrix = _sweep(matrix, pivot)
    pairs = [jnp.log(pivots[at] * (pivots[at + 1] if at + 1 < size else 1)) for at in range(0, size, 2)]
    return build(size, lambda i, k: -matrix[i][k]), sum(pairs[1:], pairs[0])


def _sweep(matrix: Matrix, pivot: int) -> Matrix:
    scale = 1 / matrix[pivot][pivot]

    def entry(i: int, k: int) -> Array:
        if pivot in (i, k):
            return -scale if i == k else matrix[i][k] * scale
        return matrix[i][k] - matrix[i][pivot] * matrix[pivot][k] * scale

    return build(len(matrix), entry)


def _sweep_array(matrix: Inexact[Array, "size size *bins"], pivot: Array) -> tuple[Array, Array]:
    """`_sweep`, and the logarithm of the pivot."""
    row, here = matrix[pivot], _places(matrix) == pivot
    scale = 1 / row[pivot].real
    row = jnp.where(here, -1, row)
    change = jnp.where(here[:, None] | here, 0, matrix) - row.conj()[:, None] * (row * scale)
    return change, -jnp.log(scale)


def _eliminate(matrix: Inexact[Array, "size size *bins"], pivot: Array) -> tuple[Array, Array]:
    """What is left of the matrix, and the next column of its Cholesky factor."""
    column = jnp.where(_places(matrix) < pivot, 0, matrix[pivot].conj()) * lax.rsqrt(
        matrix[pivot, pivot].real
    )
    return matrix - column[:, None] * column.conj(), column


def _is_looped(matrix: Matrix) -> bool:
    return len(matrix) >= _LARGE and jnp.size(matrix[0][0]) <= _FEW


def _array(matrix: Matrix) -> Inexact[Array, "size size *bins"]:
    entries = jnp.stack(jnp.broadcast_arrays(*(entry for row in matrix for entry in row)))
    return entries.reshape(len(matrix), len(matrix), *entries.shape[1:])


def _places(matrix: Inexact[Array, "size size *bins"]) -> np.ndarray:
    return np.arange(len(matrix)).reshape(-1, *[1] * (matrix.ndim - 2))


def cholesky(matrix: Matrix) -> Matrix:
    """The lower factor."""
    if _is_looped(matrix):
        size = len(matrix)
        columns = lax.scan(_eliminate, _array(matrix), jnp.arange(size))[1]
        return [[columns[k, i].real if i == k else columns[k, i] for k in range(size)] for i in range(size)]
    lower = [[0 * entry for entry in row] for row in matrix]
    for i, row in enumerate(matrix):
        for k in range(i + 1):
            rest = row[k] - sum(lower[i][at] * lower[k][at].conj() for at in range(k))
            lower[i][k] = jnp.sqrt(rest.real) if i == k else rest / lower[k][k]
    return lower


def inverse_root(matrices: Inexact[Array, "*bins size size"]) -> Inexact[Array, "*bins size size"]:
    """The lower Cholesky factor of each inverse."""
    size = matrices.shape[-1]
    if size < _LARGE:
        return stacked(cholesky(inverse(build(size, lambda i, k: matrices[..., i, k]))[0]))
    swept = lax.scan(_sweep_array, jnp.moveaxis(matrices, (-2, -1), (0, 1)), jnp.arange(size))[0]
    return jnp.moveaxis(lax.scan(_eliminate, -swept, jnp.arange(size))[1], (0, 1), (-1, -2))


def stacked(matrix: Matrix) -> Array:
    """As one array, with the rows and columns last."""
    return jnp.stack([jnp.stack(row, axis=-1) for row in matrix], axis=-2)


def times(matrix: Matrix, vector: Vector) -> Vector:
    return [sum(entry * value for entry, value in zip(row, vector, strict=True)) for row in matrix]


def trace_product(left: Matrix, right: Matrix) -> Array:
    """tr(left right), which is real."""
    return sum(  # type: ignore[return-value]
        (1 if i == k else 2) * (left[i][k] * right[k][i]).real
        for i in range(len(left))
        for k in range(i, len(left))
    )
