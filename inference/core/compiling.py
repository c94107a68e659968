"""Compiling a program once for all data of the same shape.

A NumPyro program closes over its data, and `jax.jit` would compile it afresh for every clip. Here
the closed-over arrays become arguments, and code is recognised by the form of what is left.
"""

import atexit
import ctypes
import gc
import os
import platform
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun
from jax.stages import Compiled, Lowered
from jax.tree_util import Partial
from threadpoolctl import threadpool_limits

_KEPT = 64
# XLA's settings for less polish, each with the last version of JAX that is known to have it.
_HASTE = {
    "xla_backend_optimization_level": (1, (0, 12)),
    "xla_llvm_disable_expensive_passes": (True, (0, 12)),
    "xla_cpu_parallel_codegen_split_count": (1, (0, 12)),
    "xla_cpu_use_fusion_emitters": (False, (0, 10)),
}
# glibc's settings, with their numbers, for reusing freed memory. Fresh pages cost a tenth of the demo's time.
_ALLOCATOR = {"TRIM_THRESHOLD": (-1, 2**30), "MMAP_MAX": (-4, 0), "ARENA_MAX": (-8, 1)}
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


def compiled(function: Callable[..., Any], *example: Any, polished: bool = False) -> Callable[..., Any]:
    """Like `jax.jit` for arguments shaped like `example`. The result does no tracing, so any thread may call it.

    Unless it is `polished`, it is compiled `hastily`. Another thread does that, and the first call waits for it.
    """
    whole: Any = traced(function, *example)
    (constants,), form, structure = whole.args, (whole.func.form, polished), whole.func.structure
    if (executable := _executables.pop(form, None)) is None or _failed(executable):
        flat = jax.jit(lambda *arguments: jax.tree.leaves(whole.func(*arguments)), keep_unused=True)
        lowered = flat.lower(constants, jax.tree.leaves(example))
        precision = jax.enable_x64(jax.dtypes.result_type(float) == np.float64)  # which belongs to the thread
        compiler = ThreadPoolExecutor(1)
        executable = compiler.submit(precision(Lowered.compile if polished else hastily), lowered)
        compiler.shutdown(wait=False)
    _executables[form] = executable
    while len(_executables) > _KEPT:
        _executables.popitem(last=False)
    return lambda *arguments: jax.tree.unflatten(
        structure, executable.result()(constants, jax.tree.leaves(arguments))
    )


def _failed(executable: Future[Compiled]) -> bool:
    return executable.done() and executable.exception() is not None


def hastily(lowered: Lowered) -> Compiled:
    """Up to three times sooner. Of the kernels that we timed, only a Gibbs sweep then ran noticeably slower."""
    return lowered.compile(_haste() or None)


def hasten_everything() -> None:
    """For a process of our own that mostly compiles. It must come before JAX first computes."""
    flags = [f"--{name}={str(value).lower()}" for name, value in _haste().items()]
    os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")]).strip()
    jax.config.update("jax_traceback_in_locations_limit", 0)
    gc.set_threshold(200_000, 50, 100)  # tracing makes many objects, and JAX's caches keep them
    atexit.register(gc.freeze)  # or the process spends its last seconds in collecting them
    # Work is shared between the cores by process, and a second BLAS thread would only spin.
    threadpool_limits(int(os.environ.setdefault("OPENBLAS_NUM_THREADS", "1") or 1), "blas")
    if platform.libc_ver()[0] == "glibc":
        for option, value in _ALLOCATOR.values():
            ctypes.CDLL(None).mallopt(option, value)


def _haste() -> dict[str, Any]:
    """Without the settings that the user has chosen. One that XLA does not know would end the process."""
    chosen, version = os.environ.get("XLA_FLAGS", ""), jax.__version_info__[:2]
    return {name: value for name, (value, last) in _HASTE.items() if version <= last and name not in chosen}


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
