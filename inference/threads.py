"""Running compiled JAX functions on all cores."""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from threading import Event
from typing import Any, TypeVar

import jax
from threadpoolctl import threadpool_limits

Item = TypeVar("Item")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_map(
    function: Callable[[Item], Any], items: Iterable[Item], stop: Event | None = None
) -> Iterator[Any]:
    """Like `map`, in double precision and a few items at a time, with results as NumPy arrays.

    JAX releases the interpreter while it computes, so threads use every core with one compiled
    program and no change to JAX's devices. NumPyro's handlers are not thread-safe, so `function`
    must be compiled already. `stop` is set on the way out, so that an interrupt can end long items.
    """

    def run(item: Item) -> Any:
        with jax.enable_x64(True):  # the setting belongs to the thread
            return jax.device_get(function(item))

    pool = ThreadPoolExecutor(cores())
    pending: deque[Future] = deque()
    try:
        with threadpool_limits(1):
            for item in items:  # each item starts while the next is being made
                pending.append(pool.submit(run, item))
                if len(pending) >= 4 * cores():
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
    finally:
        if stop is not None:
            stop.set()
        pool.shutdown(wait=not isinstance(sys.exception(), KeyboardInterrupt), cancel_futures=True)
