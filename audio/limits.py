"""The most that the library takes. Each is well above what people bring, and what is past it is refused at once."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from .errors import InputError

CHANNELS = 64
RATE = 1_536_000  # Hz; recorders of bats and dolphins reach about a million
SECONDS = 48 * 3600
GAPS = 20_000
GAP_SECONDS = 5  # that can be filled
BANDS = 256
COMPONENTS = 2048  # also the order of an autoregression, and any other count in a model's settings
SOURCES = 16
CHAINS = 1024  # over all runs
DRAWS = 100_000
REPEATS = 1000
STEPS = 10_000_000

_lifted = ContextVar("lifted", default=False)


@contextmanager
def lifted() -> Iterator[None]:
    """For opening a saved result, whose work is done."""
    token = _lifted.set(True)
    try:
        yield
    finally:
        _lifted.reset(token)


def at_most(what: str, count: float, limit: int, remedy: str = "") -> None:
    if count > limit and not _lifted.get():
        raise InputError(f"{count:,.0f} {what} are past the limit of {limit:,}. {remedy}".strip())
