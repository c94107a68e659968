"""Running one function on many items: here, in local processes, or on a Dask cluster."""

import os
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass
from functools import partial
from threading import Lock, Thread
from typing import Any, TypeVar

import joblib
from threadpoolctl import threadpool_limits

from ..audio import InputError
from ..audio.errors import whole_number
from ..audio.output import abandon
from ..inference.progress import bar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
Task = Callable[[Any], Any]
_CONNECT_SECONDS = 10


@dataclass(frozen=True)
class Workers:
    """Where batches, experiments and calibration runs are computed. Results do not depend on the choice.

    Args:
        jobs: The number of local processes. With one, work is done in this process.
        scheduler: The address of a running Dask scheduler, to use instead. Its workers need
            audiobayes, and the same files under the same paths.

    >>> list(Workers().map(abs, [-1, 2]))
    [1, 2]
    """

    jobs: int = 1
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if whole_number("jobs", self.jobs) > 1 and self.scheduler is not None:
            raise InputError("Give a number of jobs or a scheduler, not both.")

    def map(
        self,
        function: Callable[[Item], Outcome],
        items: Iterable[Item],
        label: str = "working",
        progress: bool | None = None,
        died: Callable[[Item], Outcome] | None = None,
    ) -> Iterator[Outcome]:
        """`function(item)` for each item, in order.

        An item whose worker dies is tried again alone. If it dies then too, its result is `died(item)`,
        or with no `died` it is an error.
        """
        items, task = list(items), partial(_alone, function)
        if self.scheduler is not None:
            results = _on_cluster(self.scheduler, task, items, died or _give_up)
        elif self.jobs > 1 and (len(items) > 1 or died):
            results = _in_processes(max(2, min(self.jobs, len(items))), task, items, died or _give_up)
        else:
            results = map(task, items)
        with bar(label, len(items), progress) as advance:
            for result in results:
                advance(1)
                yield result


def _alone(function: Callable[[Item], Outcome], item: Item) -> Outcome:
    """With one BLAS thread, sums are taken in the same order wherever they run."""
    with threadpool_limits(1):
        return function(item)


def end_with_parent(parent: int) -> None:
    """In a worker. A parent that is killed outright cannot stop it, but leaves it with another parent."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        abandon()
        os._exit(1)

    if os.name == "posix":
        Thread(target=watch, daemon=True).start()


def _give_up(item: Any) -> Any:
    raise InputError(
        "A worker died twice on the same item. It may have run out of memory, so use fewer jobs."
    )


def _in_processes(jobs: int, task: Task, items: list[Any], died: Task) -> Iterator[Any]:
    """One death breaks the whole pool, which does not say whose it was. So the first item left runs alone."""
    done, alone = 0, False
    while done < len(items):
        starting = {"initializer": end_with_parent, "initargs": (os.getpid(),)}
        pool = joblib.Parallel(jobs, return_as="generator", batch_size=1, max_nbytes=None, **starting)
        try:
            for result in pool(
                joblib.delayed(task)(item) for item in items[done : done + 1 if alone else None]
            ):
                done += 1
                yield result
            alone = False
        except BrokenExecutor:
            if alone:
                yield died(items[done])
            done, alone = done + alone, not alone


def _on_cluster(address: str, task: Task, items: list[Any], died: Task) -> Iterator[Any]:
    try:
        from distributed import Client, KilledWorker, wait
    except ImportError:
        raise InputError('A scheduler needs Dask. Run: pip install "dask[distributed]"') from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}. Check that it is running.") from error
    with client:

        def submit(item: Any) -> Any:
            return client.submit(_one_at_a_time, partial(task, item), pure=False)

        # The scheduler hands the items of a worker that dies to another, a few times.
        futures = list(map(submit, items))
        for item in items:
            try:
                result = futures.pop(0).result()
            except KilledWorker:  # it also blames those that shared the worker
                with client.as_current():
                    wait(futures)
                try:
                    result = submit(item).result()
                except KilledWorker:
                    result = died(item)
            yield result


_turn = Lock()


def _one_at_a_time(task: Callable[[], Outcome]) -> Outcome:
    """A Dask worker may have several threads, and NumPyro's handlers are not thread-safe."""
    with _turn:
        return task()
