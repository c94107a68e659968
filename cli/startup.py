"""What a command sets up for its own process. Importing the library does none of this."""

import importlib
import os
import signal
import sys
import threading
from typing import Any, NoReturn


def prepare(command: str) -> None:
    """Nothing is done for a command that is called from a program, whose settings are its own."""
    if "jax" not in sys.modules:
        _unwind_when_terminated()
        if command == "demo":
            from joblib.externals import loky

            if loky.cpu_count() > 1:  # its second process then imports the library while this one does
                loky.get_reusable_executor(1).submit(_prepare_demo)
            _prepare_demo()
        else:
            _keep_compiled_code()


def _prepare_demo() -> None:
    """It runs many things, each for a moment."""
    from ..inference.process import hasten_everything

    _keep_compiled_code()
    hasten_everything()
    importlib.import_module("..evaluation.demo", __package__)


def _keep_compiled_code() -> None:
    """Unless JAX has a cache of the user's choosing, or there is nowhere to write."""
    from ..inference import caching  # not above, so that --help stays instant

    folder = None if "JAX_COMPILATION_CACHE_DIR" in os.environ else caching.usual_folder()
    if folder is not None and caching.is_usable(folder):
        caching.keep_compiled_code(folder)


def _unwind_when_terminated() -> None:
    """So that a polite kill removes unfinished files, as Ctrl-C does."""

    def stop(*_: Any) -> NoReturn:
        raise KeyboardInterrupt

    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, stop)
