"""The Kalman likelihood, gradient and smoother beside their peers, and how they grow with length.

40 modulated bands at 16 kHz, in double precision. Prints the tables of docs/benchmarks.md.
"""

import multiprocessing
import resource
import time
from functools import partial
from typing import Any

import jax
import numpy as np
import peers
from audiobayes.inference import smooth
from audiobayes.models import SubbandSum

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
        "likelihood": partial(jax.jit(density), arrays, samples),
        "likelihood and gradient": partial(jax.jit(jax.value_and_grad(density)), arrays, samples),
        "smoother": lambda: smooth(model, samples)[:2],
    }


def measure(job: peers.Job, budget: float = 3.0) -> tuple[float, float, Any]:
    """The median time, the extra time of the first call, and the result."""
    times: list[float] = []
    while len(times) < 4 or sum(times[1:]) < budget:
        began = time.perf_counter()
        result = jax.block_until_ready(job())
        times.append(time.perf_counter() - began)
    typical = float(np.median(times[1:]))
    return typical, max(0.0, times[0] - typical), result


def growth(seconds: float) -> list[float]:
    """Run in a process of its own, so that the peak memory belongs to this length."""
    jax.config.update("jax_enable_x64", True)
    times = [measure(job)[0] for job in ours(*problem(seconds)).values()]
    return [*times, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024]


def main() -> None:
    print(
        "| length | likelihood (s) | with gradient (s) | smoother (s) | peak memory (MB) |\n|---|---|---|---|---|"
    )
    for seconds in (3, 10, 30):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            *times, memory = pool.apply(growth, (seconds,))
        print(
            f"| {seconds} s | " + " | ".join(f"{one:.3f}" for one in times) + f" | {memory:.0f} |", flush=True
        )

    jax.config.update("jax_enable_x64", True)
    case = problem(1.0)
    rivals = {
        "likelihood": {
            "celerite2": peers.celerite2_likelihood,
            "dynamax": peers.dynamax_likelihood,
            "cuthbert": peers.cuthbert_likelihood,
        },
        "smoother": {"dynamax": peers.dynamax_smoother},
    }
    print("\n| 1 s of audio | library | seconds | times ours | compilation (s) | relative difference |")
    print("|---|---|---|---|---|---|")
    for task, job in ours(*case).items():
        seconds, compilation, answer = measure(job)
        print(f"| {task} | audiobayes | {seconds:.4f} | 1 | {compilation:.1f} | |")
        for name, build in rivals.get(task, {}).items():
            theirs, compilation, result = measure(build(*case))
            error = np.max(np.abs(np.subtract(result, answer))) / np.max(np.abs(answer))
            print(
                f"| | {name} | {theirs:.3f} | {theirs / seconds:.1f} | {compilation:.1f} | {error:.0e} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
