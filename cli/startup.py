"""What a command sets up for its own process. Importing the library does none of this."""

import _thread
import atexit
import gc
import importlib
import os
import signal
import socket
import sys
import threading
import time
from typing import Any, NoReturn

_GRACE_SECONDS = 1.5  # in which an interrupted command may unwind by itself
_stopped = threading.Event()


def prepare(module: str, command: str) -> None:
    """Nothing is done for a command that is called from a program, whose settings are its own."""
    if "jax" in sys.modules:
        return
    _unwind_when_stopped()
    if command == "demo":
        from joblib.externals import loky

        if loky.cpu_count() > 1:  # its second process then imports the library while this one does
            loky.get_reusable_executor(1).submit(_load_helper, module, os.getpid())
    _load(module)


def _load(module: str) -> None:
    """Import a command's module. What that makes is never garbage, so the collector need not look at it."""
    gc.disable()
    try:
        _keep_compiled_code()
        importlib.import_module(f".{module}", __package__)
        gc.freeze()
    finally:
        gc.enable()


def _load_helper(module: str, parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # its parent stops it
    _load(module)
    importlib.import_module("..tasks.workers", __package__).end_with_parent(parent)


def _keep_compiled_code() -> None:
    """Unless JAX has a cache of the user's choosing, or there is nowhere to write."""
    from ..inference import caching  # not above, so that --help stays instant

    folder = None if "JAX_COMPILATION_CACHE_DIR" in os.environ else caching.usual_folder()
    if folder is not None and caching.is_usable(folder):
        caching.keep_compiled_code(folder)


def _unwind_when_stopped() -> None:
    """So that a polite kill removes unfinished files, as Ctrl-C does, and so that neither is lost."""

    def stop(*_: Any) -> NoReturn:
        raise KeyboardInterrupt

    def unraisable(event: Any) -> None:
        """Python drops an interrupt that comes during JAX's callback of the garbage collector."""
        if event.exc_type is KeyboardInterrupt:
            threading.Timer(0.05, _thread.interrupt_main, [signal.SIGTERM]).start()
        else:
            sys.__unraisablehook__(event)

    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, stop)
        sys.unraisablehook = unraisable
        _end_soon_after_a_signal()


def _end_soon_after_a_signal() -> None:
    """Python handles a signal only between its own steps, and one step of a compiler or a solver can take a minute."""
    atexit.register(_end_if_stopped)
    listening, told = socket.socketpair()
    told.setblocking(False)
    signal.set_wakeup_fd(told.fileno())

    def watch() -> None:
        with listening, told:
            while listening.recv(1)[0] not in (signal.SIGINT, signal.SIGTERM):
                continue
            _stopped.set()
            time.sleep(_GRACE_SECONDS)
            _end_if_stopped()

    threading.Thread(target=watch, daemon=True).start()


def _end_if_stopped() -> None:
    """With no cleaning up but that of our files. JAX would crash if it were torn down while it compiles."""
    if _stopped.is_set():
        if output := sys.modules.get("audiobayes.audio.output"):
            output.abandon()
        os._exit(130)
