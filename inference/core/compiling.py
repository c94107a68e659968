"""Compiling a program once for all data of the same shape.

A NumPyro program closes over its data, and `jax.jit` would compile it afresh for every clip. Here
the closed-over arrays become arguments, and code is recognised by the form of what is left.
"""

import os
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from math import inf, prod
from operator import is_
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun, jaxprs_in_params
from jax.stages import Compiled, Lowered
from jax.tree_util import Partial

_KEPT = 64
_LEVEL = "xla_backend_optimization_level"
# XLA's settings for less polish, each with the last version of JAX that is known to have it.
_HASTE = {
    _LEVEL: (1, (0, 12)),
    "xla_llvm_disable_expensive_passes": (True, (0, 12)),
    "xla_cpu_parallel_codegen_split_count": (1, (0, 12)),
    "xla_cpu_use_fusion_emitters": (False, (0, 10)),
}
# By default, XLA splits a sum or a transposed product between threads, and its rounding then depends on the number of
# cores. A chain turns that into other draws. These settings and `_rows_first` leave only splits that never vary.
_REPEATABLE = {
    "xla_cpu_experimental_ynn_fusion_type": ("LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT", (0, 12)),
    "xla_disable_hlo_passes": ("transpose-folding", (0, 12)),
}
# Unoptimised code loses about 0.2 s over this much `_work`, which is less than optimising it would take.
_BRIEF = 1e8
_COSTLY = {"random_bits": 100, "random_gamma": 2000, "erf_inv": 30}  # for each number that they make
_executables: OrderedDict[Hashable, Future[Compiled]] = OrderedDict()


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


def compiled(
    function: Callable[..., Any], *example: Any, polished: bool = False, calls: float = inf
) -> Callable[..., Any]:
    """Like `jax.jit` for arguments shaped like `example`. The result does no tracing, so any thread may call it.

    Unless it is `polished`, it is compiled `hastily`. Another thread does that, and the first call waits for it.
    A caller that knows how many `calls` it will make may wait still less.
    """
    whole: Any = traced(function, *example)
    brief = calls < inf and calls * _work(whole.func.jaxpr) < _BRIEF
    (constants,), form, structure = whole.args, (whole.func.form, polished, brief), whole.func.structure
    if (executable := _executables.pop(form, None)) is None or _failed(executable):
        code = replace(whole.func, jaxpr=_rows_first(whole.func.jaxpr))
        flat = jax.jit(lambda *arguments: jax.tree.leaves(code(*arguments)), keep_unused=True)
        lowered = flat.lower(constants, jax.tree.leaves(example))
        precision = jax.enable_x64(jax.dtypes.result_type(float) == np.float64)  # which belongs to the thread
        compiler = ThreadPoolExecutor(1)
        build = _polished if polished else partial(hastily, brief=brief)
        executable = compiler.submit(precision(build), lowered)
        compiler.shutdown(wait=False)
    _executables[form] = executable
    while len(_executables) > _KEPT:
        _executables.popitem(last=False)
    return lambda *arguments: jax.tree.unflatten(
        structure, executable.result()(constants, jax.tree.leaves(arguments))
    )


def once(function: Callable[..., Any], *arguments: Any) -> Any:
    """Compile it for a single call, and return what that gives as NumPy arrays."""
    return jax.device_get(compiled(function, *arguments, calls=1)(*arguments))


def apart(stage: Callable[[], Any]) -> Any:
    """What `stage` returns, computed once and in loops of its own.

    XLA fuses a step into each of its uses, and often cannot vectorise the result. It fuses nothing across a branch.
    """
    shapes = jax.eval_shape(stage)
    always = lax.optimization_barrier(np.True_)
    return lax.cond(always, stage, lambda: jax.tree.map(jnp.zeros_like, shapes))


def _failed(executable: Future[Compiled]) -> bool:
    return executable.done() and executable.exception() is not None


def hastily(lowered: Lowered, brief: bool = False) -> Compiled:
    """Up to three times sooner. Of the kernels that we timed, only a Gibbs sweep then ran noticeably slower.

    If its work is `brief`, it is not optimised at all. That is three times sooner again, and three times slower.
    """
    settings = haste()
    if brief and _LEVEL in settings:
        settings[_LEVEL] = 0
    return _polished(lowered, settings)


def _polished(lowered: Lowered, settings: dict[str, Any] | None = None) -> Compiled:
    repeatable = _known(_REPEATABLE) if jax.default_backend() == "cpu" else {}
    return lowered.compile(repeatable | (settings or {}) or None)


def haste() -> dict[str, Any]:
    return _known(_HASTE)


def _known(settings: dict[str, tuple[Any, tuple[int, int]]]) -> dict[str, Any]:
    """Without the settings that the user has chosen otherwise. One that XLA does not know would end the process."""
    chosen = dict(flag.lstrip("-").partition("=")[::2] for flag in os.environ.get("XLA_FLAGS", "").split())
    return {
        name: value
        for name, (value, last) in settings.items()
        if jax.__version_info__[:2] <= last and chosen.get(name) in (None, str(value).lower())
    }


def _work(jaxpr: Any) -> float:
    """About how many numbers it computes. That is unbounded if a loop's length is not known."""
    total = 0.0
    for step in jaxpr.eqns:
        name = step.primitive.name
        if name == "while":
            return inf
        if inner := list(jaxprs_in_params(step.params)):
            total += max(1, step.params.get("length", 1)) * sum(map(_work, inner))
        else:
            arrays = step.outvars if name in ("dynamic_slice", "gather") else [*step.invars, *step.outvars]
            size = max((prod(getattr(one.aval, "shape", ())) for one in arrays), default=1)
            total += size * _COSTLY.get(name, 1)
    return total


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


def _rows_first(value: Any) -> Any:
    """A jaxpr, or a setting of a step, with each product Aᵀ B written as a transposition and then a plain product.

    Gradients are full of those. XLA gives them to a library whose rounding depends on the number of cores.
    """
    if type(value) is tuple:
        parts = tuple(map(_rows_first, value))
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
        changed = _rows_first(settings)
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
