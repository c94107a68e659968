"""Markov chains: NumPyro's NUTS, or any kernel with its interface, one chain a core."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from threading import Event
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer import NUTS
from numpyro.infer.mcmc import MCMCKernel

from .compiling import compiled
from .optimise import centred
from .program import LARGE, Program, Values
from .progress import bar
from .result import Options, Result
from .target import Target
from .threads import thread_map

_CHUNK = 10  # steps between updates of the progress bar
# ArviZ's name for each field of NumPyro's states
_STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "num_steps": "n_steps",
    "accept_prob": "acceptance_rate",
}


def nuts(target: Target, key: Array, options: Options) -> Result:
    """NUTS on the whitened posterior. Chains start two standard deviations out, in random directions."""
    target = centred(target, options.progress)
    start_key, chain_key = jax.random.split(key)
    shape = (options.chains, target.size)
    if target.whitened:
        starts = (0.5 if target.large else 2) * jax.random.normal(start_key, shape)
    else:
        starts = jax.random.uniform(start_key, shape, minval=-2, maxval=2)
    kernel = NUTS(
        potential_fn=target.energy,
        step_size=0.3,
        target_accept_prob=0.85,
        max_tree_depth=6 if target.large else 8 if target.whitened else 10,
    )

    def begin(key: Array, position: Array, warmup: int) -> Any:
        return kernel.init(key, warmup, position, (), {})

    def step(state: Any) -> tuple[Any, Values]:
        state = kernel.sample(state, (), {})
        return state, target.program.with_deterministic(target.values(state.z))

    return _run(begin, step, list(starts), chain_key, _with_defaults(options, target.large))


def custom(kernel: MCMCKernel, program: Program, init: Values | None, key: Array, options: Options) -> Result:
    """Any other kernel. Without `init` it chooses its own starting points."""
    arguments, inputs = program.arguments, dict(program.inputs)

    def begin(key: Array, position: Values | None, warmup: int) -> Any:
        return kernel.init(key, warmup, position, arguments, inputs)

    def step(state: Any) -> tuple[Any, Values]:
        state = kernel.sample(state, arguments, inputs)
        values = kernel.postprocess_fn(arguments, inputs)(getattr(state, kernel.sample_field))
        return state, program.with_deterministic(values)

    options = _with_defaults(options, program.size > LARGE)
    return _run(begin, step, [init] * options.chains, key, options, compile_start=False)


def _with_defaults(options: Options, large: bool) -> Options:
    draws, warmup = (100, 150) if large else (500, 300)
    return replace(
        options, draws=options.draws or draws, warmup=warmup if options.warmup is None else options.warmup
    )


def _run(
    begin: Callable[..., Any],
    step: Callable[[Any], tuple[Any, Values]],
    starts: list[Any],
    key: Array,
    options: Options,
    compile_start: bool = True,
) -> Result:
    warmup = options.warmup or 0
    total = warmup + (options.draws or 0)
    keys = jax.random.split(key, len(starts))
    first = partial(begin, warmup=warmup)
    launch = compiled(first, keys[0], starts[0]) if compile_start else first
    # Through NumPy and back, so that no weakly typed number causes a second compilation.
    states = [jax.device_get(launch(keys[chain], start)) for chain, start in enumerate(starts)]

    def record(state: Any, _: None) -> tuple[Any, tuple[Values, Values]]:
        state, values = step(state)
        inner = getattr(state, "hmc_state", state)
        stats = {name: getattr(inner, field) for field, name in _STATS.items() if hasattr(inner, field)}
        if hasattr(inner, "potential_energy"):
            stats["lp"] = -jnp.asarray(inner.potential_energy)
        return state, (values, stats)

    chunk = compiled(lambda state: lax.scan(record, state, length=_CHUNK), states[0])
    stopped = Event()
    with bar("sampling", total * len(states), options.progress) as advance:

        def chain(state: Any) -> Any:
            kept = []
            for done in range(0, total, _CHUNK):
                if stopped.is_set():
                    return None
                state, outputs = chunk(state)
                kept.append(jax.device_get(outputs))
                advance(min(_CHUNK, total - done))
            return jax.tree.map(lambda *parts: np.concatenate(parts)[warmup:total], *kept)

        chains = list(thread_map(chain, states, stop=stopped))
    values, stats = jax.tree.map(lambda *parts: np.stack(parts), *chains)
    return Result("mcmc", values, stats)
