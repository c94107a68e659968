"""Programs that observe a few hundred samples as a `SubbandSum`, run by short Langevin chains on all cores."""

from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ...core.compiling import hastily
from ...core.program import Program
from ...core.threads import thread_map
from ...methods import langevin
from ...results.signal import Signal
from . import exact

WARMUP, DRAWS, _ROUGH_DRAWS = 7, 17, 3  # rounds
_TUNING = langevin.Tuning(step=0.65)


def signals(programs: list[Program], seed: int, rough: Collection[int] = ()) -> Iterator[Signal]:
    """Each program's missing samples, noise included. The programs must be standard, and have the same sites.

    Those whose indices are in `rough` get fewer draws.
    """
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(seed), len(programs))
        jobs = [(*_flattened(one, programs[0]), key) for one, key in zip(programs, keys, strict=True)]
        ready = [
            hastily(_fill.lower(*job, _ROUGH_DRAWS if at in rough else DRAWS)) for at, job in enumerate(jobs)
        ]
    results = thread_map(lambda at: ready[at](*jobs[at]), range(len(jobs)))
    for one, (mean, variance, positions) in zip(programs, results, strict=True):
        yield Signal(mean, np.sqrt(variance), one.rate, partial(_draws, one, programs[0], positions))


def _flattened(program: Program, first: Program) -> tuple[Any, Float[np.ndarray, "size"]]:
    return langevin.flattened(program, first.sites, {}, lambda *site: site)


def _draws(
    program: Program, first: Program, positions: Float[np.ndarray, "draws size"], count: int, seed: int
) -> Float[np.ndarray, "count time"]:
    with jax.enable_x64(True):
        evaluate = _flattened(program, first)[0]
        picks = zip(
            np.random.default_rng(seed).choice(positions, count),
            jax.random.split(jax.random.key(seed), count),
            strict=True,
        )
        return np.stack([_draw(evaluate, *pick) for pick in picks])


@partial(jax.jit, static_argnums=3)
def _fill(
    evaluate: Callable[[Array], Any], start: Float[Array, "size"], key: Array, count: int
) -> tuple[Array, Array, Array]:
    """The mean and variance of the missing samples, noise included, and the draws of the parameters."""
    positions = langevin.draws(jax.grad(lambda at: evaluate(at)[0]), start, key, _TUNING, WARMUP, count)
    found: Any = lax.map(lambda at: exact.smooth(*evaluate(at)[1]), positions)
    return found.mean.mean(axis=0), found.loo_variance.mean(axis=0) + found.mean.var(axis=0), positions


@jax.jit
def _draw(
    evaluate: Callable[[Array], Any], position: Float[Array, "size"], key: Array
) -> Float[Array, "time"]:
    """One way that the missing samples could have been."""
    (bands, samples), (signal_key, noise_key) = evaluate(position)[1], jax.random.split(key)
    noise = jnp.sqrt(bands.noise_variance) * jax.random.normal(noise_key, samples.shape)
    return exact.signal_draw(bands, samples, signal_key) + noise
