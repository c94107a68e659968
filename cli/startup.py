"""What a command sets up for its own process. Importing the library does none of this."""

import os
import signal
import sys
import threading
from pathlib import Path
from typing import Any, NoReturn


def keep_compiled_code() -> None:
    """Through the environment, so that local workers do the same. AUDIOBAYES_CACHE names the folder, or none."""
    if "jax" in sys.modules:  # called from a program, whose settings are its own
        return
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if not (folder := os.environ.get("AUDIOBAYES_CACHE", str(home / "audiobayes"))):
        return
    try:
        Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return
    if os.access(folder, os.W_OK):
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")


def unwind_when_terminated() -> None:
    """So that a polite kill removes unfinished files, as Ctrl-C does."""

    def stop(*_: Any) -> NoReturn:
        raise KeyboardInterrupt

    if "jax" not in sys.modules and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, stop)
