"""Settings for a process of our own that runs many things, each for a moment, and so mostly compiles."""

import atexit
import ctypes
import gc
import os
import platform

import jax
from threadpoolctl import threadpool_limits

from .core.compiling import haste

# glibc's settings, with their numbers, for reusing freed memory. Fresh pages cost a tenth of the demo's time.
_ALLOCATOR = {"M_TRIM_THRESHOLD": (-1, 2**30), "M_MMAP_MAX": (-4, 0), "M_ARENA_MAX": (-8, 1)}


def hasten_everything() -> None:
    """It must come before JAX first computes."""
    flags = [f"--{name}={str(value).lower()}" for name, value in haste().items()]
    os.environ["XLA_FLAGS"] = " ".join(
        dict.fromkeys([*flags, *os.environ.get("XLA_FLAGS", "").split(" ")])
    ).strip()
    jax.config.update("jax_traceback_in_locations_limit", 0)
    gc.set_threshold(200_000, 50, 100)  # tracing makes many objects, and JAX's caches keep them
    atexit.register(gc.freeze)  # or the process spends its last seconds in collecting them
    # Work is shared between the cores by process, and a second BLAS thread would only spin.
    if os.environ.setdefault("OPENBLAS_NUM_THREADS", "1") == "1":
        threadpool_limits(1, "blas")
    if platform.libc_ver()[0] == "glibc":
        for option, value in _ALLOCATOR.values():
            ctypes.CDLL(None).mallopt(option, value)
