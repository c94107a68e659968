"""Compiled code, kept on disk from one run to the next."""

import os
import re
from contextlib import suppress
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from ..audio import InputError
from ..audio.output import PathLike

_MOST_MB = 500
_ENTRY = re.compile(r".*-[0-9a-f]{64}-cache")


def keep_compiled_code(folder: PathLike | None = None) -> Path | None:
    """Keep what JAX compiles on disk, so that a later run of a notebook or script waits less.

    This changes JAX's settings for the whole process, and for the workers that it starts. The folder is first
    trimmed to 500 MB, or to the megabytes in the environment variable `AUDIOBAYES_CACHE_MB`.

    Args:
        folder: By default the one that the command line uses, which is `AUDIOBAYES_CACHE` or else
            `~/.cache/audiobayes`. JAX runs what it finds there, so nobody else should be able to write to it.

    Returns:
        The folder, or None if `AUDIOBAYES_CACHE` is empty and so turns this off.
    """
    most = most_bytes()
    if (place := usual_folder() if folder is None else Path(folder).expanduser()) is None:
        return None
    if not is_usable(place):
        raise InputError(f"Compiled code cannot be kept in {place}. Give a folder that you can write to.")
    trim(place := place.resolve(), most)
    for name, value in (
        ("compilation_cache_dir", str(place)),
        ("persistent_cache_min_compile_time_secs", 0.02),
    ):
        jax.config.update(f"jax_{name}", value)
        os.environ[f"JAX_{name.upper()}"] = str(value)
    compilation_cache.reset_cache()  # JAX reads its settings only at the first compilation
    return place


def usual_folder() -> Path | None:
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return Path(name) if (name := os.environ.get("AUDIOBAYES_CACHE", str(home / "audiobayes"))) else None


def is_usable(folder: Path) -> bool:
    """It is made if it is missing."""
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder.is_dir() and os.access(folder, os.W_OK)


def most_bytes() -> int:
    if not (text := os.environ.get("AUDIOBAYES_CACHE_MB", str(_MOST_MB))).isdecimal():
        raise InputError(f"AUDIOBAYES_CACHE_MB must be a whole number of megabytes, not {text!r}.")
    return int(text) * 10**6


def trim(folder: Path, most: int) -> None:
    """Remove JAX's entries, the least recently used first, until the rest fit. Other files are left alone."""
    entries = []
    for path in folder.glob("*-cache"):
        with suppress(OSError):  # another process may be trimming too
            if _ENTRY.fullmatch(path.name):
                found = path.stat()
                entries.append((max(found.st_atime, found.st_mtime), found.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        if (most := most - size) < 0:
            with suppress(OSError):
                path.unlink()
