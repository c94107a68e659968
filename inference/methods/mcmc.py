"""Markov chains: NumPyro's NUTS, or any kernel with its interface, one chain a core."""

from collections.abc import Callable
from functools import partial
from threading import Event
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer import NUTS
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import ParamInfo

from ..core import retention
from ..core.compiling import compiled, traced
from ..core.identified import identified
from ..core.program import LARGE, Program, Values
from ..core.progress import bar
from ..core.result import Options, Result
from ..core.target import Target
from ..core.threads import thread_map
from .optimise import centred, log_density_slope

_CHUNK = 10  # steps between updates of the progress bar
# ArviZ's name for each field of NumPyro's states
_STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "num_steps": "n_steps",
    "accept_prob": "acceptance_rate",
    "temperature": "temperature",
}


class Chain(NamedTuple):
    begin: Callable[..., Any]
    step: Callable[[Any], Any]
    read: Callable[[Any], Values]
    polished: bool = False  # whether the steps repay a slow compilation


class _Outputs(NamedTuple):
    values: Values
    stats: Values
    moved: Values  # where each discrete site changed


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
        max_tree_depth=6 if target.large else 8 if target.whitened else 10,
    )

    def begin(key: Array, start: ParamInfo, warmup: int) -> Any:
        return kernel.init(key, warmup, start, (), {})

    chain = Chain(begin, lambda state: kernel.sample(state, (), {}), lambda state: target.sites(state.z))
    slope = log_density_slope(target)  # compiled already, if the target was centred
    points = [ParamInfo(one, *(-np.asarray(part) for part in slope(one))) for one in np.asarray(starts)]
    return run(chain, target.program, points, chain_key, options)


def custom(kernel: MCMCKernel, program: Program, init: Values | None, key: Array, options: Options) -> Result:
    """Any other kernel. Without `init` it chooses its own starting points."""
    arguments, inputs = program.arguments, program.inputs

    def begin(key: Array, position: Values | None, warmup: int) -> Any:
        return kernel.init(key, warmup, position, arguments, inputs)

    def read(state: Any) -> Values:
        values = kernel.postprocess_fn(arguments, inputs)(getattr(state, kernel.sample_field))
        return program.with_deterministic(values)

    chain = Chain(begin, lambda state: kernel.sample(state, arguments, inputs), read, polished=True)
    return run(chain, program, [init] * options.chains, key, options, compile_start=False)


def run(
    kernel: Chain,
    program: Program,
    starts: list[Any],
    key: Array,
    options: Options,
    compile_start: bool = True,
) -> Result:
    draws, warmup = (100, 150) if program.size > LARGE else (500, 300)
    draws, warmup = options.draws or draws, warmup if options.warmup is None else options.warmup
    total, keys = warmup + draws, jax.random.split(key, len(starts))
    first = partial(kernel.begin, warmup=warmup)
    launch = compiled(first, keys[0], starts[0], calls=len(starts)) if compile_start else first
    # Through NumPy and back, so that no weakly typed number causes a second compilation.
    states = [jax.device_get(launch(keys[chain], start)) for chain, start in enumerate(starts)]
    bulky = retention.bulky(program, draws * len(starts), options)

    latent = program.names("latent")
    discrete = [name for name in latent if program.sites[name].discrete]

    read = traced(kernel.read, states[0])

    def record(state: Any, _: None) -> tuple[Any, tuple[_Outputs, Values]]:
        before = read(state) if discrete else {}
        state = kernel.step(state)
        inner = getattr(state, "hmc_state", state)
        stats = {name: getattr(inner, field) for field, name in _STATS.items() if hasattr(inner, field)}
        if hasattr(inner, "potential_energy"):
            stats["lp"] = -jnp.asarray(inner.potential_energy)
        values = dict(read(state))
        drawn = {name: values[name] for name in latent}
        moved = {name: values[name] != before[name] for name in discrete}
        values |= {name + retention.SUBSET: retention.subset(values.pop(name)) for name in bulky}
        return state, (_Outputs(values, stats, moved), drawn)

    def summarise(drawn: Values, key: Array, done: Array) -> Values:
        keys = jax.random.split(jax.random.fold_in(key, done), _CHUNK)
        return lax.map(lambda one: identified(program, *one), (drawn, keys))

    # Compiled apart, since the steps may serve clips of other lengths, and the summaries other methods.
    side_keys = list(jax.random.split(jax.random.fold_in(key, len(starts)), len(starts)))
    steps = traced(lambda state: lax.scan(record, state, length=_CHUNK), states[0])
    chunk = compiled(steps, states[0], polished=kernel.polished)
    drawn = jax.eval_shape(steps, states[0])[1][1]
    summarised = compiled(summarise, drawn, side_keys[0], np.int32(0))
    whole = compiled(read, states[0]) if bulky else None
    rounds, stopped = range(0, total, _CHUNK), Event()
    keepers = [retention.Keeper(bulky, len(rounds) - warmup // _CHUNK, len(starts)) for _ in starts]
    with bar("sampling", total * len(states), options.progress) as advance:

        def chain(index: int) -> Any:
            state, kept, summaries = states[index], [], []
            for done in rounds:
                if stopped.is_set():
                    return None
                state, (outputs, drawn) = chunk(state)
                kept.append(jax.device_get(outputs))
                if done + _CHUNK > warmup:
                    summaries.append(jax.device_get(summarised(drawn, side_keys[index], np.int32(done))))
                    if whole is not None:
                        keepers[index].add(jax.device_get(whole(state)))
                advance(min(_CHUNK, total - done))
            found = jax.tree.map(lambda *parts: np.concatenate(parts)[:total], *kept)
            moved = {name: one.any(axis=0) for name, one in found.moved.items()}
            joined = jax.tree.map(lambda *parts: np.concatenate(parts)[warmup % _CHUNK :][:draws], *summaries)
            return jax.tree.map(lambda one: one[warmup:], found)._replace(moved=moved), joined

        chains = list(thread_map(chain, range(len(states)), stop=stopped))
    (values, stats, moved), summaries = jax.tree.map(lambda *parts: np.stack(parts), *chains)
    unmoved = tuple(
        name
        for name in discrete
        if name in values
        and np.any(~moved[name].any(axis=0) & np.all(values[name] == values[name][0, 0], (0, 1)))
    )
    kept = retention.pooled(keepers) if bulky else {}
    return Result("mcmc", values, stats, identified=summaries, unmoved=unmoved, **kept)
