"""Keeping XLA's rounding from depending on the number of cores. A chain would turn that into other draws.

By default, XLA splits loops, sums and transposed products between threads. `rows_first`, with the options of
`steady_rounding`, leaves only splits that never vary.
"""

from operator import is_
from typing import Any

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr


def rows_first(value: Any) -> Any:
    """A jaxpr, or a setting of a step, with each product Aᵀ B written as a transposition and then a plain product.

    Gradients are full of those. XLA gives them to a library whose rounding depends on the number of cores.
    """
    if type(value) is tuple:
        parts = tuple(map(rows_first, value))
        return value if all(map(is_, parts, value)) else parts
    if not isinstance(value, Jaxpr | ClosedJaxpr):
        return value
    jaxpr: Any = getattr(value, "jaxpr", value)
    steps = list(map(_step_rows_first, jaxpr.eqns))
    if all(map(is_, steps, jaxpr.eqns)):
        return value
    changed = jaxpr.replace(eqns=steps)
    return changed if jaxpr is value else ClosedJaxpr(changed, value.consts)  # type: ignore[union-attr]


def _step_rows_first(step: Any) -> Any:
    if step.primitive.name != "dot_general":
        settings = tuple(step.params.values())
        changed = rows_first(settings)
        return (
            step if changed is settings else step.replace(params=dict(zip(step.params, changed, strict=True)))
        )
    (left, right), batch = step.params["dimension_numbers"]
    if tuple(left) != (0,) or batch[0] or any(one.aval.ndim != 2 for one in step.invars):
        return step
    plain = step.params | {"dimension_numbers": (((1,), right), batch)}
    # Without the barrier, XLA would swap the two factors to save a transposition of the result.
    product = jax.jit(lambda one, other: lax.optimization_barrier(step.primitive.bind(one.T, other, **plain)))
    (call,) = jax.make_jaxpr(product)(*(one.aval for one in step.invars)).eqns
    return call.replace(invars=step.invars, outvars=step.outvars)
