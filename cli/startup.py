"""What a command sets up for its own process. Importing the library does none of this."""

import _thread
import gc
import importlib
import os
import signal
import sys
import threading
from typing import Any, NoReturn


def prepare(module: str, command: str) -> None:
    """Nothing is done for a command that is called from a program, whose settings are its own."""
    if "jax" in sys.modules:
        return
    _unwind_when_stopped()
    if command == "demo":
        from joblib.externals import loky

        if loky.cpu_count() > 1:  # its second process then imports the library while this one does
            loky.get_reusable_executor(1).submit(_load_helper, module)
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


def _load_helper(module: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # its parent stops it
    _load(module)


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
