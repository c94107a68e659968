"""Compiling a program once for all data of the same shape."""

import hashlib
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

_KEPT = 64
_executables: OrderedDict[bytes, Any] = OrderedDict()


def compiled(function: Callable[..., Any], *example: Any) -> Callable[..., Any]:
    """Like `jax.jit` for arguments shaped like `example`, but shared between closures.

    A NumPyro program closes over its data, and `jit` would compile it afresh for every clip. Here
    the closed-over arrays become arguments, and the executable is found by the text of what is left.
    The result does no tracing, so any thread may call it.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    structure, constants = jax.tree.structure(shapes), jax.device_put(closed.consts)

    def flat(constants: list[Any], leaves: list[Any]) -> list[Any]:
        return jaxpr_as_fun(ClosedJaxpr(closed.jaxpr, constants))(*leaves)

    lowered = jax.jit(flat, keep_unused=True).lower(constants, jax.tree.leaves(example))
    key = hashlib.sha256(lowered.as_text().encode()).digest()
    executable = _executables.pop(key, None) or lowered.compile()
    _executables[key] = executable
    while len(_executables) > _KEPT:
        _executables.popitem(last=False)
    return lambda *arguments: jax.tree.unflatten(structure, executable(constants, jax.tree.leaves(arguments)))
