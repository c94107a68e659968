"""Signs of life on standard error: bars in a terminal or a notebook, and a line now and then in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Event, Lock, Thread
from typing import Any

from tqdm import tqdm

Advance = Callable[[int], None]

_PATIENCE_SECONDS = 4.0  # for which a job may be silent at first
_TICK_SECONDS = 0.25
_LONG_SECONDS = 60.0  # a log gets a line at least so often, and hears at once of a job that will take longer

_hidden = ContextVar("hidden", default=False)
_lock = Lock()
_open: list["_Meter"] = []


@contextmanager
def hidden() -> Iterator[None]:
    """No bars within, as when an outer bar counts files."""
    token = _hidden.set(True)
    try:
        yield
    finally:
        _hidden.reset(token)


@contextmanager
def bar(label: str, total: int | None, progress: bool | None) -> Iterator[Advance]:
    """Yield a function that advances a bar, and may be called from any thread.

    With `progress` at None, a log gets lines in its place.
    """
    with _shown(_Meter(label, total, progress), progress, at_once=True) as advance:
        yield advance


@contextmanager
def working(label: str, progress: bool | None, since: float | None = None) -> Iterator[None]:
    """Round a whole job, for the stages that have no bar, such as compiling. A quick job shows nothing."""
    with _shown(_Meter(label, None, progress, since), progress, at_once=False):
        yield


@contextmanager
def _shown(meter: "_Meter", progress: bool | None, at_once: bool) -> Iterator[Advance]:
    if progress is False or _hidden.get():
        yield lambda _: None
        return
    ended = Event()

    def tick() -> None:
        while not ended.wait(_TICK_SECONDS):
            with _lock:
                if meter in _open:
                    meter.draw() if meter.on_screen else meter.log()

    with _lock:
        _open.append(meter)
        if at_once and meter.on_screen:
            meter.start_bar()
    try:
        Thread(target=tick, daemon=True).start()
        yield meter.advance
    finally:
        ended.set()
        with _lock:
            _open.remove(meter)
            meter.clear()


class _Meter:
    def __init__(
        self, label: str, total: int | None, progress: bool | None, since: float | None = None
    ) -> None:
        self.on_screen = bool(progress) or sys.stderr.isatty() or "ipykernel" in sys.modules
        self._label, self._total, self._done = label, total, 0
        self._began = self._heard = time.monotonic() if since is None else since
        self._first: tuple[float, int] | None = None  # the pace is taken from here, after any compilation
        self._left: float | None = None
        self._foretold, self._stand_in = False, False
        self._bar: Any = None

    def advance(self, count: int) -> None:
        with _lock:
            self._done, now = self._done + count, time.monotonic()
            self._first = self._first or (now, self._done)
            since, before = self._first if self._done > self._first[1] else (self._began, 0)
            if self._total and self._done:
                self._left = (self._total - self._done) * (now - since) / (self._done - before)
            if self._bar is not None:
                self._bar.update(count)

    def start_bar(self) -> None:
        for other in _open:
            if other._stand_in:
                other.clear()
        self._bar = tqdm(desc=self._label, total=self._total, leave=False, mininterval=0.3)

    def clear(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None

    def draw(self) -> None:
        waited = time.monotonic() - self._began
        if waited > _PATIENCE_SECONDS and not any(one._bar is not None for one in _open):
            self._bar, self._stand_in = tqdm(leave=False, bar_format="{desc}"), True
        if self._stand_in and self._bar is not None:
            self._bar.set_description_str(f"{self._label}: {duration(waited)} so far")
        elif self._bar is not None:
            self._bar.refresh()

    def log(self) -> None:
        """Lines come less often as the job goes on. The innermost meter that has a total speaks for all."""
        now, outer = time.monotonic(), _open[0]
        pause = min(_LONG_SECONDS, max(_PATIENCE_SECONDS, outer._heard - outer._began))
        paced = self._first is not None and now - self._first[0] > 2
        news = paced and not self._foretold and (self._left or 0) > _LONG_SECONDS
        speaks = self is next((one for one in reversed(_open) if one._total), _open[-1])
        if news or (speaks and now - outer._heard > pause):
            count = f"{self._done:,} of {self._total:,} after " if self._total else ""
            left = "" if self._left is None or not paced else f", about {duration(self._left)} left"
            spent = duration(now - self._began) if count else f"{duration(now - outer._began)} so far"
            print(f"{self._label}: {count}{spent}{left}", file=sys.stderr, flush=True)
            outer._heard, self._foretold = now, self._foretold or news


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} minutes" if seconds < 5400 else f"{seconds / 3600:.1f} hours"
