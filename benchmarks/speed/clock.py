"""Time and memory, and the machine on which they are taken."""

import multiprocessing
import os
import platform
import re
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path
from typing import Any

Rows = list[dict[str, Any]]


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    """The seconds that a call takes, and its result."""
    began, result = time.perf_counter(), function(*arguments, **options)
    return time.perf_counter() - began, result


def peak_mb(who: int = resource.RUSAGE_SELF) -> float:
    return resource.getrusage(who).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def alone(function: Callable[..., Any], *arguments: Any) -> Any:
    """In a new process, so that memory and compilation are its own."""
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), warnings.simplefilter, ("ignore",)
    ) as pool:
        return pool.submit(function, *arguments).result()


def machine(_: Path) -> Rows:
    listing = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", listing.read_text()) if listing.exists() else None
    return [
        {
            "Processor": named[1] if named else platform.processor(),
            "Cores": os.cpu_count(),
            "Python": platform.python_version(),
            "JAX": version("jax"),
        }
    ]
