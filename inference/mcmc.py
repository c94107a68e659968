"""Markov chains: NumPyro's NUTS, or any kernel with its interface, one chain a core."""

from collections.abc import Callable
from threading import Event
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer import NUTS
from numpyro.infer.mcmc import MCMCKernel

from .optimise import centred
from .program import Program, Values
from .progress import bar
from .result import Options, Result
from .target import Target
from .threads import thread_map

DRAWS = 500
WARMUP = 300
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
        starts = 2 * jax.random.normal(start_key, shape)
    else:
        starts = jax.random.uniform(start_key, shape, minval=-2, maxval=2)
    kernel = NUTS(
        potential_fn=target.energy,
        step_size=0.3,
        target_accept_prob=0.85,
        max_tree_depth=8 if target.whitened else 10,
    )

    def begin(key: Array, position: Array, warmup: int) -> Any:
        return kernel.init(key, warmup, position, (), {})

    def step(state: Any) -> tuple[Any, Values]:
        state = kernel.sample(state, (), {})
        return state, target.program.with_deterministic(target.values(state.z))

    return _run(begin, step, list(starts), chain_key, options)


def custom(kernel: MCMCKernel, program: Program, key: Array, options: Options) -> Result:
    """A user's kernel, which chooses its own starting points."""
    arguments, inputs = program.arguments, dict(program.inputs)

    def begin(key: Array, position: None, warmup: int) -> Any:
        return kernel.init(key, warmup, position, arguments, inputs)

    def step(state: Any) -> tuple[Any, Values]:
        state = kernel.sample(state, arguments, inputs)
        values = kernel.postprocess_fn(arguments, inputs)(getattr(state, kernel.sample_field))
        return state, program.with_deterministic(values)

    return _run(begin, step, [None] * options.chains, key, options, compile_start=False)


def _run(
    begin: Callable[[Array, Any, int], Any],
    step: Callable[[Any], tuple[Any, Values]],
    starts: list[Any],
    key: Array,
    options: Options,
    compile_start: bool = True,
) -> Result:
    warmup = WARMUP if options.warmup is None else options.warmup
    total = warmup + (options.draws or DRAWS)
    begin = jax.jit(begin, static_argnums=2) if compile_start else begin
    keys = jax.random.split(key, len(starts))
    # Through NumPy and back, so that no weakly typed number causes a second compilation.
    states = [jax.device_get(begin(keys[chain], start, warmup)) for chain, start in enumerate(starts)]

    def record(state: Any, _: None) -> tuple[Any, tuple[Values, Values]]:
        state, values = step(state)
        inner = getattr(state, "hmc_state", state)
        stats = {name: getattr(inner, field) for field, name in _STATS.items() if hasattr(inner, field)}
        if hasattr(inner, "potential_energy"):
            stats["lp"] = -jnp.asarray(inner.potential_energy)
        return state, (values, stats)

    chunk = jax.jit(lambda state: lax.scan(record, state, length=_CHUNK)).lower(states[0]).compile()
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
