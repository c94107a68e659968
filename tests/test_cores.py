"""A seed gives one result on any number of cores. JAX counts the cores once, so each count needs a process."""

import os
import subprocess
import sys

import pytest
from audiobayes.inference.threads import cores

SCRIPT = """
import hashlib, os, sys, warnings
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])
import numpy as np
from audiobayes.audio import Clip, example
from audiobayes.inference import fit
from audiobayes.models import ISTNMF
from audiobayes.tasks import denoise

warnings.simplefilter("ignore")
speech = example("speech").cut(0.3, 1.3)
noisy = Clip(speech.samples + np.random.default_rng(0).normal(0, 0.03, len(speech)), speech.rate)
denoised = [denoise(noisy, kind="speech", method=method) for method in (None, "langevin")]
for signal in (*denoised, fit(ISTNMF(), noisy, chains=2, warmup=4, draws=8).signal):
    print(hashlib.sha256(signal.mean.tobytes()).hexdigest())
"""


@pytest.mark.slow
@pytest.mark.skipif(
    not hasattr(os, "sched_setaffinity") or cores() < 2, reason="needs to choose between cores"
)
def test_denoise_and_fit_give_the_same_on_one_core_and_on_two():
    plain = {
        name: value for name, value in os.environ.items() if name not in ("XLA_FLAGS", "OPENBLAS_NUM_THREADS")
    }
    one, two = (
        subprocess.run(
            [sys.executable, "-c", SCRIPT, count], env=plain, capture_output=True, check=True
        ).stdout.split()
        for count in "12"
    )
    assert len(one) == 3
    assert one == two
