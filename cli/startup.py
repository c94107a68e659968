"""What a command sets up for its own process. Importing the library does none of this."""

import os
import re
import signal
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

_CACHE_MB = 500
_ENTRY = re.compile(r".*-[0-9a-f]{64}-cache")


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
        trim(Path(folder), _most_bytes())
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")


def _most_bytes() -> int:
    from ..audio import InputError  # not above, so that --help stays instant

    if not (text := os.environ.get("AUDIOBAYES_CACHE_MB", str(_CACHE_MB))).isdecimal():
        raise InputError(f"AUDIOBAYES_CACHE_MB must be a whole number of megabytes, not {text!r}.")
    return int(text) * 10**6


def trim(folder: Path, most_bytes: int) -> None:
    """Remove JAX's entries, the least recently used first, until the rest fit. Other files are left alone."""
    entries = []
    for path in folder.glob("*-cache"):
        with suppress(OSError):  # another command may be trimming too
            if _ENTRY.fullmatch(path.name):
                found = path.stat()
                entries.append((max(found.st_atime, found.st_mtime), found.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        if (most_bytes := most_bytes - size) < 0:
            with suppress(OSError):
                path.unlink()


def unwind_when_terminated() -> None:
    """So that a polite kill removes unfinished files, as Ctrl-C does."""

    def stop(*_: Any) -> NoReturn:
        raise KeyboardInterrupt

    if "jax" not in sys.modules and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, stop)
