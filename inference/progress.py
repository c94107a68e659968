"""Progress bars on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Lock

from tqdm import tqdm

Advance = Callable[[int], None]


_hidden = ContextVar("hidden", default=False)


@contextmanager
def hidden() -> Iterator[None]:
    """No bars within, as when an outer bar counts files."""
    token = _hidden.set(True)
    try:
        yield
    finally:
        _hidden.reset(token)


def wanted(progress: bool | None) -> bool:
    """None means: in a terminal or a notebook, but not in a log."""
    if _hidden.get():
        return False
    return (sys.stderr.isatty() or "ipykernel" in sys.modules) if progress is None else progress


@contextmanager
def bar(label: str, total: int | None, progress: bool | None) -> Iterator[Advance]:
    """Yield a function that advances a bar, and may be called from any thread."""
    if not wanted(progress):  # even a disabled bar takes a semaphore, which a stopped worker would leak
        yield lambda _: None
        return
    lock = Lock()
    with tqdm(desc=label, total=total, leave=False, mininterval=0.3) as meter:

        def advance(count: int) -> None:
            with lock:
                meter.update(count)

        yield advance
