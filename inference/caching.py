"""Compiled code, kept on disk from one run to the next."""

import os
from contextlib import suppress
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from ..audio import InputError
from ..audio.output import PathLike

_MOST_MB = 500


def keep_compiled_code(folder: PathLike | None = None) -> Path | None:
    """Keep what JAX compiles on disk, so that a later run of a notebook or script waits less.

    This changes JAX's settings for the whole process, and for the workers that it starts. JAX keeps what
    was used last, up to 500 MB or the megabytes in the environment variable `AUDIOBAYES_CACHE_MB`.

    Args:
        folder: By default the one that the command line uses, which is `AUDIOBAYES_CACHE` or else
            `~/.cache/audiobayes`. JAX runs what it finds there, so nobody else should be able to write to it.

    Returns:
        The folder, or None if `AUDIOBAYES_CACHE` is empty and so turns this off.
    """
    most = _most_bytes()
    if (place := usual_folder() if folder is None else Path(folder).expanduser()) is None:
        return None
    if not is_usable(place):
        raise InputError(f"Compiled code cannot be kept in {place}. Give a folder that you can write to.")
    place = place.resolve()
    _remove_cut_entries(place / "jax")
    settings = {
        "compilation_cache_dir": str(place / "jax"),  # it evicts from a folder that must hold nothing else
        "compilation_cache_max_size": most,
        "persistent_cache_min_compile_time_secs": 0.02,
    }
    for name, value in settings.items():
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


def _remove_cut_entries(folder: Path) -> None:
    """JAX would fail to read one for ever. It stamps an entry once that is whole, so any that is newer is not."""
    for entry in folder.glob("*-cache"):
        stamp = entry.with_name(entry.name.removesuffix("cache") + "atime")
        with suppress(OSError):
            written = entry.stat()
            if not (written.st_size and stamp.exists() and written.st_mtime_ns <= stamp.stat().st_mtime_ns):
                entry.unlink()


def _most_bytes() -> int:
    if not (text := os.environ.get("AUDIOBAYES_CACHE_MB", str(_MOST_MB))).isdecimal():
        raise InputError(f"AUDIOBAYES_CACHE_MB must be a whole number of megabytes, not {text!r}.")
    return int(text) * 10**6
