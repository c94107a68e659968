"""Compiling a program once for all data of the same shape.

A NumPyro program closes over its data, and `jax.jit` would compile it afresh for every clip. Here
the closed-over arrays become arguments, and code is recognised by the form of what is left.

The tasks pad their pieces to a few sizes, so that those share their code. `fit` does not, since padding would
change the posterior. Our options for the compiler leave a user's own code alone, and any that the environment
variable `XLA_FLAGS` names is left as the user chose it.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun
from jax.stages import Compiled
from jax.tree_util import Partial

from ...models.features import device
from ...models.features.rounding import steady_rounding
from . import rounding

_KEPT = 96  # executables; a comparison of nine models needs 75
# JAX 0.10 compiles slowly, and these save over a fifth of a notebook's wait. Later versions gain a tenth at most.
_QUICK_COMPILATION = {
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_cpu_use_fusion_emitters": False,
}


@dataclass(frozen=True)
class _Code:
    """A traced function without its constants. Two are equal if they compute the same from the same arguments."""

    form: Hashable
    structure: Any
    jaxpr: Any = field(compare=False)

    def __call__(self, constants: list[Any], *arguments: Any) -> Any:
        outputs = jaxpr_as_fun(ClosedJaxpr(self.jaxpr, constants))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.structure, outputs)


def traced(function: Callable[..., Any], *example: Any) -> Partial:
    """The function, for arguments shaped like `example`, as a value that a compiled function can be given."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    jaxpr, constants = _pruned(closed)
    with jax.ensure_compile_time_eval():  # so that the result outlives any trace that it was made in
        constants = jax.device_put(constants)
    return Partial(_Code(_form(jaxpr), jax.tree.structure(shapes), jaxpr), constants)


def compiled(function: Callable[..., Any], *example: Any, optimised: bool = False) -> Callable[..., Any]:
    """Like `jax.jit` for arguments shaped like `example`. The result does no tracing, so any thread may call it.

    Ask for it to be fully `optimised` if it will run for long. Of our kernels, only a Gibbs sweep gains by that.
    """
    whole: Any = traced(function, *example)
    (constants,), structure = whole.args, whole.func.structure
    executable = _executable(replace(whole.func, structure=None), optimised)
    return lambda *arguments: jax.tree.unflatten(
        structure, executable(*constants, *jax.tree.leaves(arguments))
    )


@lru_cache(maxsize=_KEPT)
def _executable(code: _Code, optimised: bool) -> Compiled:
    # JAX 0.12 holds on to executables that we have dropped. Each maps memory, and a process may have only so many maps.
    if _executable.cache_info().misses % _KEPT == 0:
        jax.clear_caches()
    jaxpr = rounding.rows_first(code.jaxpr)
    count = len(jaxpr.constvars)

    def flat(*arrays: Any) -> list[Any]:
        return jaxpr_as_fun(ClosedJaxpr(jaxpr, list(arrays[:count])))(*arrays[count:])

    shapes = [
        jax.ShapeDtypeStruct(one.aval.shape, one.aval.dtype, weak_type=one.aval.weak_type)
        for one in (*jaxpr.constvars, *jaxpr.invars)
    ]
    return jax.jit(flat, keep_unused=True).lower(*shapes).compile(compiler_options(optimised) or None)


def compiler_options(optimised: bool = False) -> dict[str, Any]:
    quick = not (optimised or device.on_accelerator()) and jax.__version_info__ < (0, 11)
    return steady_rounding(**(_QUICK_COMPILATION if quick else {}))


def once(function: Callable[..., Any], *arguments: Any) -> Any:
    """Compile it for a single call, and return what that gives as NumPy arrays."""
    return jax.device_get(compiled(function, *arguments)(*arguments))


def unfused(stage: Callable[[], Any]) -> Any:
    """What `stage` returns, computed once and in loops of its own.

    XLA fuses a step into each of its uses, and often cannot vectorise the result. It fuses nothing across a branch.
    """
    shapes = jax.eval_shape(stage)
    always = lax.optimization_barrier(np.True_)
    return lax.cond(always, stage, lambda: jax.tree.map(jnp.zeros_like, shapes))


def _pruned(closed: Any) -> tuple[Any, list[Any]]:
    """Without the steps and constants that no output needs. They often have the length of the clip."""
    jaxpr, steps = closed.jaxpr, []
    needed = {atom for atom in jaxpr.outvars if not isinstance(atom, Literal)}
    for step in reversed(jaxpr.eqns):
        if step.effects or not needed.isdisjoint(step.outvars):
            steps.append(step)
            needed.update(atom for atom in step.invars if not isinstance(atom, Literal))
    constants = {
        name: one for name, one in zip(jaxpr.constvars, closed.consts, strict=True) if name in needed
    }
    shorter = Jaxpr(
        list(constants), jaxpr.invars, jaxpr.outvars, steps[::-1], jaxpr.effects, jaxpr.debug_info
    )
    return shorter, list(constants.values())


def _form(jaxpr: Any) -> Hashable:
    """All that decides what a jaxpr computes, with its variables numbered in order."""
    places: dict[Any, int] = {}

    def bound(variable: Any) -> Hashable:
        places[variable] = len(places)
        return variable.aval

    def used(atom: Any) -> Hashable:
        return (atom.aval, np.asarray(atom.val).tobytes()) if isinstance(atom, Literal) else places[atom]

    form: list[Hashable] = [len(jaxpr.constvars), *map(bound, [*jaxpr.constvars, *jaxpr.invars])]
    for step in jaxpr.eqns:
        # A custom derivative's rule is a new closure each time, and follows from the function that it is for.
        rules = step.primitive.name in ("custom_jvp_call", "custom_vjp_call")
        settings = {"call_jaxpr": step.params["call_jaxpr"]} if rules else step.params
        inputs = tuple(map(used, step.invars))
        form.append(
            (step.primitive, _setting(tuple(settings.items())), inputs, tuple(map(bound, step.outvars)))
        )
    return (*form, *map(used, jaxpr.outvars))


def _setting(value: Any) -> Hashable:
    if isinstance(value, ClosedJaxpr):
        return _form(value.jaxpr), tuple(np.asarray(one).tobytes() for one in value.consts)
    if isinstance(value, Jaxpr):
        return _form(value)
    return tuple(map(_setting, value)) if isinstance(value, tuple | list) else value
