import gc
import os
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pytest
from audiobayes.audio import Clip, example
from audiobayes.inference import fit
from audiobayes.inference.core import compiling
from audiobayes.models import GTF
from audiobayes.tasks.pieces import release_freed_memory
from hypothesis import settings
from jax.extend.backend import get_backend
from threadpoolctl import threadpool_limits

# The tests spend most of their time tracing and compiling small problems, on a process for each core.
_FLAGS = compiling._QUICK_COMPILATION.copy()
if jax.__version_info__ >= (0, 11):
    del _FLAGS["xla_cpu_use_fusion_emitters"]
os.environ.setdefault(
    "XLA_FLAGS", " ".join(f"--{name}={str(value).lower()}" for name, value in _FLAGS.items())
)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
threadpool_limits(1, "blas")
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000, 50, 100)
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

_MOST_EXECUTABLES = 500  # each takes about two megabytes


def pytest_configure(config):
    """The workers share compiled code on disk, and so do later runs. `--cache-clear` starts afresh."""
    if hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("compiled")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


@pytest.fixture(autouse=True)
def _release_memory():
    yield
    if len(get_backend().live_executables()) > _MOST_EXECUTABLES:
        compiling._executable.cache_clear()
        jax.clear_caches()
        gc.collect()
    release_freed_memory()


@pytest.fixture(autouse=True)
def _skip_optimising(request):
    """Quick tests of anything but a whole task are too small to repay any optimising by the compiler."""
    long = any(request.node.get_closest_marker(mark) for mark in ("slow", "tour"))
    small = not long and request.path.parent.name not in ("tasks", "cli")
    jax.config.update("jax_disable_most_optimizations", small)
    yield
    jax.config.update("jax_disable_most_optimizations", False)  # for the next module's fixtures


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def corpus():
    """Real recordings that do not ship with the project; docs/data.md gives the layout."""
    folder = Path(os.environ.get("AUDIOBAYES_DATA", "data"))
    if not (folder / "speech").is_dir():
        pytest.skip("set AUDIOBAYES_DATA to a folder of recordings")
    return folder


@pytest.fixture(scope="session")
def clean():
    return example("speech").cut(0.4, 0.65)


@pytest.fixture(scope="session")
def noisy(clean):
    return Clip(clean.samples + np.random.default_rng(0).normal(0, 0.15, len(clean)), clean.rate)


@pytest.fixture(scope="session")
def fitted(noisy):
    """`fitted(method)` is a small GTF fit of the noisy clip, made once."""
    done = {}

    def get(method):
        if method not in done:
            done[method] = fit(GTF(bands=3), noisy, method, chains=2, draws=200, warmup=200)
        return done[method]

    return get
