"""The one engine for chains. `fit`, the tasks and `calibrate` all run theirs here.

A kernel is a few pure functions. All that tells one chain from another, such as its data or its whitening, is in
the chain's `context` and `state`, so chains of the same shapes share their compiled code. Each step's key comes from
the chain's key and the step's number. So the draws do not depend on the number of cores, on how many steps a call
takes, or on whether the chain was stopped and continued.
"""

import time
from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import partial
from threading import Event
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import UInt32

from ..core.compiling import compiled, traced
from ..core.program import Values
from ..progress import Advance
from ..threads import thread_map

_ROWS = 10  # the most draws that one call returns
_CALL_SECONDS = (
    0.1  # long enough to hide Python's overhead, and short enough for a progress bar and for Ctrl-C
)
_SHAPES_KEPT = 24
_START, _STEP, _DESCRIBE = range(3)  # what a key is for


class Kernel(NamedTuple):
    """
    Attributes:
        init: From a key and a start to a state.
        step: From a key and a state to the next state, and a dict of numbers and flags about the step.
        position: From a state to where the chain is.
        describe: From a key and a position to what is kept of a draw. It is compiled apart from the steps, so
            that either can be shared without the other, and it is never run in the warm-up.
    """

    init: Callable[[Array, Any], Any]
    step: Callable[[Array, Any], tuple[Any, Values]]
    position: Callable[[Any], Any]
    describe: Callable[[Array, Any], Any] = lambda _, position: position


class Schedule(NamedTuple):
    """`warmup` steps are discarded, and then `draws` are kept, each after `thinning` more steps."""

    warmup: int
    draws: int
    thinning: int = 1

    @property
    def steps(self) -> int:
        return self.warmup + self.draws * self.thinning


class Chain(NamedTuple):
    """A key of two numbers is JAX's default kind. One of four is its "rbg", whose numbers are cheaper to make."""

    context: Any
    state: Any
    key: UInt32[np.ndarray, "2 | 4"]
    schedule: Schedule
    steps: int = 0  # taken so far


class Draws(NamedTuple):
    """What a chain kept, with the draws on the first axis. A flag in `info` is set if any step to that draw set it."""

    chain: Chain  # where it ended
    start: Any  # the position that it began at
    described: Any
    info: Values


Keep = Callable[[int, Any], Any]
"""From a chain's index and a few of its described draws to the part of them that is stored."""


class Engine:
    """
    Args:
        kernel: From a chain's context to its kernel. It is called only while tracing.
        optimised: Whether the steps repay a slow compilation.
        vectorised: Run all chains in one call, as suits an accelerator, and not on a thread for each core.
        double: Whether to work in double precision.
    """

    def __init__(
        self,
        kernel: Callable[[Any], Kernel],
        optimised: bool = False,
        vectorised: bool = False,
        double: bool = True,
    ) -> None:
        self._kernel, self._optimised, self._vectorised, self._double = kernel, optimised, vectorised, double
        self._code: dict[Hashable, Any] = {}

    def begin(self, context: Any, start: Any, key: UInt32[np.ndarray, "2 | 4"], schedule: Schedule) -> Chain:
        def init(context: Any, start: Any, key: Array) -> Any:
            return self._kernel(context).init(_key(key, _START, 0), start)

        example = (on_host(context), on_host(start), key)
        code = self._cached(example, lambda: compiled(init, *example))
        with jax.enable_x64(self._double):
            return Chain(example[0], on_host(code(*example)), key, schedule)

    def run(
        self, chains: Iterable[Chain], advance: Advance = lambda _: None, keep: Keep = lambda _, rows: rows
    ) -> Iterator[Draws]:
        """Take each chain through its schedule. `advance` is told of the steps as they are taken.

        Chains are taken a few at a time, unless they are vectorised. Then they must have one shape and one schedule.
        """
        groups = [list(enumerate(chains))] if self._vectorised else ([one] for one in enumerate(chains))
        stopped = Event()

        def jobs() -> Iterator[Callable[[], list[Draws]]]:
            for group in groups:
                arrays = self._stacked([(one.context, one.state, one.key) for _, one in group])
                code = self._cached(("steps", arrays), partial(self._compile, group[0][1], arrays))
                yield partial(self._drive, code, group, arrays, advance, keep, stopped)

        for found in thread_map(lambda job: job(), jobs(), stop=stopped):
            yield from found

    def _cached(self, arguments: Any, make: Callable[[], Any]) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        shapes = (structure, *((np.shape(one), getattr(one, "dtype", one)) for one in leaves))
        if (found := self._code.pop(shapes, None)) is None:
            with jax.enable_x64(self._double):
                found = make()
        self._code = dict([*self._code.items(), (shapes, found)][-_SHAPES_KEPT:])
        return found

    def _stacked(self, parts: list[Any]) -> Any:
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *parts) if self._vectorised else parts[0]

    def _member(self, arrays: Any, index: int) -> Any:
        return jax.tree.map(lambda leaf: leaf[index], arrays) if self._vectorised else arrays

    def _compile(self, chain: Chain, arrays: tuple[Any, Any, Any]) -> tuple[Callable, Callable]:
        context, state, key = chain.context, chain.state, _key(chain.key, _STEP, 0)
        # Each is traced alone, which drops whatever the kernel computes and does not use.
        step = traced(lambda context, *rest: self._kernel(context).step(*rest), context, key, state)
        position = traced(lambda context, state: self._kernel(context).position(state), context, state)
        place = jax.eval_shape(position, context, state)
        describe = traced(lambda context, *rest: self._kernel(context).describe(*rest), context, key, place)
        steps, rows = partial(_steps, step, position), partial(_described, describe)
        if self._vectorised:
            steps, rows = (jax.vmap(one, (0, 0, 0, None)) for one in (steps, rows))
        span = np.zeros(3, np.int32)
        whole = traced(steps, *arrays, span)
        places = jax.eval_shape(whole, *arrays, span)[1]
        return (
            compiled(whole, *arrays, span, optimised=self._optimised),
            compiled(rows, arrays[0], places, arrays[2], span),
        )

    def _drive(
        self,
        code: tuple[Callable, Callable],
        group: list[tuple[int, Chain]],
        arrays: tuple[Any, Any, Any],
        advance: Advance,
        keep: Keep,
        stopped: Event,
    ) -> list[Draws]:
        (steps, describe), (context, state, key) = code, jax.device_put(arrays)
        (warmup, _, thinning), done = group[0][1].schedule, group[0][1].steps
        warm, end = done + warmup, done + group[0][1].schedule.steps
        kept: list[list[Any]] = [[] for _ in group]

        def rows(found: Any, member: int, count: int) -> Any:
            return jax.tree.map(lambda leaf: leaf[:count].copy(), self._member(found, member))

        first, pace = jax.device_get(steps(context, state, key, np.array([done, 1, 0], np.int32))[1]), 1
        while done < end:
            if stopped.is_set():
                return []
            count = min(max(1, pace // thinning), _ROWS, (end - done) // thinning) if done >= warm else 1
            spacing = thinning if done >= warm else min(pace, warm - done)
            span, began = np.array([done, count, spacing], np.int32), time.perf_counter()
            state, places, info = jax.block_until_ready(steps(context, state, key, span))
            pace = max(
                1, min(8 * pace, int(count * spacing * _CALL_SECONDS / (time.perf_counter() - began)), end)
            )
            if done >= warm:
                described, info = jax.device_get((describe(context, places, key, span), info))
                for member, (index, _) in enumerate(group):
                    kept[member].append(
                        (keep(index, rows(described, member, count)), rows(info, member, count))
                    )
            done += count * spacing
            advance(count * spacing * len(group))
        return [
            Draws(
                chain._replace(state=on_host(self._member(state, member)), steps=end),
                jax.tree.map(lambda leaf: leaf[0], rows(first, member, 1)),
                *jax.tree.map(lambda *parts: np.concatenate(parts), *kept[member]),
            )
            for member, (_, chain) in enumerate(group)
        ]


def keys(key: Array, count: int) -> list[UInt32[np.ndarray, "2"]]:
    """One for each of so many chains."""
    return list(np.asarray(jax.random.key_data(jax.random.split(key, count))))


def on_host(arrays: Any) -> Any:
    """As NumPy arrays, so that no weakly typed number causes a second compilation. Keys stay as they are."""
    return jax.tree.map(lambda leaf: leaf if is_key(leaf) else np.asarray(leaf), arrays)


def is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _key(numbers: Any, purpose: int, step: Any) -> Array:
    key = jax.random.wrap_key_data(numbers, impl="rbg" if len(numbers) == 4 else "threefry2x32")
    return jax.random.fold_in(key, 3 * step + purpose)


def _blank(function: Callable[..., Any], *arguments: Any) -> Any:
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *arguments))


def _steps(step: Callable, position: Callable, context: Any, state: Any, key: Array, span: Array) -> Any:
    """After `done` steps, `count` positions with `spacing` steps between them. The rows after them are not new."""
    done, count, spacing = span
    nothing = _blank(lambda: step(context, _key(key, _STEP, 0), state)[1])

    def advance(number: Array, carried: tuple[Any, Values]) -> tuple[Any, Values]:
        state, info = step(context, _key(key, _STEP, number), carried[0])
        return state, {
            name: one | carried[1][name] if one.dtype == bool else one for name, one in info.items()
        }

    def draw(state: Any, row: Any) -> tuple[Any, Any]:
        first = done + row * spacing
        state, info = lax.fori_loop(
            first, first + jnp.where(row < count, spacing, 0), advance, (state, nothing)
        )
        return state, (position(context, state), info)

    state, (places, info) = lax.scan(draw, state, np.arange(_ROWS, dtype=np.int32))
    return state, places, info


def _described(describe: Callable, context: Any, places: Any, key: Array, span: Array) -> Any:
    done, count, spacing = span

    def row(index: Any) -> Any:
        place = jax.tree.map(lambda leaf: leaf[index], places)
        return describe(context, _key(key, _DESCRIBE, done + (index + 1) * spacing), place)

    def add(index: Array, rows: Any) -> Any:
        return jax.tree.map(lambda whole, one: whole.at[index].set(one), rows, row(index))

    empty = jax.tree.map(lambda one: jnp.zeros((_ROWS, *one.shape), one.dtype), jax.eval_shape(row, count))
    return lax.fori_loop(0, count, add, empty)
