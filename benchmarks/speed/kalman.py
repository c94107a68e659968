"""The Kalman likelihood, gradient and smoother beside their peers, and how they grow with length.

40 modulated bands at 16 kHz, in double precision.
"""

from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from audiobayes.inference import smooth
from audiobayes.models import SubbandSum

from . import peers
from .clock import Rows, alone, peak_mb, timed

RATE, BANDS = 16000, 40


def problem(seconds: float) -> tuple[SubbandSum, np.ndarray]:
    generator, length = np.random.default_rng(0), round(seconds * RATE)
    hz = np.geomspace(50, 6000, BANDS)
    wobble = np.outer(generator.uniform(1, 8, BANDS), 2 * np.pi * np.arange(length) / RATE)
    psi, noise = np.exp(-np.pi * 0.05 * hz / RATE), generator.uniform(0.05, 0.2, length)
    model = SubbandSum(2 * np.pi * hz / RATE, psi, np.full(BANDS, 1 / BANDS), noise, np.exp(np.sin(wobble)))
    return model, generator.normal(size=length)


def ours(model: SubbandSum, samples: np.ndarray) -> dict[str, peers.Job]:
    def density(arrays: tuple[jax.Array, ...], data: jax.Array) -> jax.Array:
        return SubbandSum(*arrays).log_prob(data)

    arrays = (model.omega, model.psi, model.variance, model.noise_variance, model.amplitude)
    return {
        "The likelihood": partial(jax.jit(density), arrays, samples),
        "The likelihood and its gradient": partial(jax.jit(jax.value_and_grad(density)), arrays, samples),
        "The smoother": lambda: smooth(model, samples)[:2],
    }


def measure(jobs: dict[str, peers.Job], budget: float = 5.0) -> dict[str, tuple[float, float, Any]]:
    """Each job's median time, the extra time of its first call, and its result.

    A shared processor's speed changes by half from one second to the next. So the jobs take turns, and
    the one that has had the least time goes next.
    """

    def run(name: str) -> tuple[float, Any]:
        return timed(lambda: jax.block_until_ready(jobs[name]()))

    first = {name: run(name) for name in jobs}
    times: dict[str, list[float]] = {name: [] for name in jobs}
    while sum(times[behind := min(times, key=lambda name: sum(times[name]))]) < budget:
        times[behind].append(run(behind)[0])
    typical = {name: float(np.median(times[name])) for name in jobs}
    return {
        name: (typical[name], max(0.0, cold - typical[name]), result)
        for name, (cold, result) in first.items()
    }


def kalman(_: Path) -> Rows:
    jax.config.update("jax_enable_x64", True)
    case, rows = problem(1.0), []
    rivals = {
        "The likelihood": {
            "celerite2": peers.celerite2_likelihood,
            "dynamax": peers.dynamax_likelihood,
            "cuthbert": peers.cuthbert_likelihood,
        },
        "The smoother": {"dynamax": peers.dynamax_smoother},
    }
    for task, job in ours(*case).items():
        found = measure(
            {"audiobayes": job} | {name: build(*case) for name, build in rivals.get(task, {}).items()}
        )
        own, _, answer = found["audiobayes"]
        for name, (seconds, compiling, result) in found.items():
            if name != "audiobayes":
                np.testing.assert_allclose(result, answer, rtol=0, atol=1e-6 * np.max(np.abs(answer)))
            row = {"Job, on 1 s of audio": task, "Library": name, "Seconds": seconds}
            rows.append(row | {"Times our time": seconds / own, "Compiling (s)": f"{compiling:.1f}"})
    return rows


def _growth(seconds: int) -> dict[str, float]:
    jax.config.update("jax_enable_x64", True)
    times = {f"{task} (s)": found[0] for task, found in measure(ours(*problem(seconds))).items()}
    return {"Length (s)": seconds} | times | {"Peak memory (MB)": peak_mb()}


def kalman_growth(_: Path) -> Rows:
    return [alone(_growth, seconds) for seconds in (3, 10, 30)]
