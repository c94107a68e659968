"""Running one function on many items: here, in local processes, or on a Dask cluster."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from threading import Lock
from typing import Any, TypeVar

import joblib
from threadpoolctl import threadpool_limits

from ..audio import InputError
from ..audio.errors import whole_number
from ..inference.core.progress import bar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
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
    ) -> Iterator[Outcome]:
        """`function(item)` for each item, in order."""
        items, task = list(items), partial(_alone, function)
        if self.scheduler is not None:
            results = _on_cluster(self.scheduler, task, items)
        elif self.jobs > 1 and len(items) > 1:
            pool = joblib.Parallel(
                min(self.jobs, len(items)), return_as="generator", batch_size=1, max_nbytes=None
            )
            results = pool(joblib.delayed(task)(item) for item in items)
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


def _on_cluster(address: str, task: Callable[[Any], Any], items: list[Any]) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('A scheduler needs Dask. Run: pip install "dask[distributed]"') from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}. Check that it is running.") from error
    with client:
        # The scheduler hands the items of a worker that dies to another.
        futures = [client.submit(_one_at_a_time, partial(task, item), pure=False) for item in items]
        while futures:
            yield futures.pop(0).result()


_turn = Lock()


def _one_at_a_time(task: Callable[[], Outcome]) -> Outcome:
    """A Dask worker may have several threads, and NumPyro's handlers are not thread-safe."""
    with _turn:
        return task()
