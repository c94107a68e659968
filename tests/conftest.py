import gc
import os
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pytest
from audiobayes.audio import Clip, example
from audiobayes.inference import fit
from audiobayes.models import GTF
from hypothesis import settings

# The tests spend most of their time compiling small problems, so they ask for less polish.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for the workers, of which there is one a core
os.environ.setdefault(
    "XLA_FLAGS", "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true"
)
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000, 50, 100)  # tracing makes many objects, and JAX's caches keep them
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def corpus():
    """Real recordings that do not ship with the project; docs/development.md gives the layout."""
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
