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
        counts = [_ROUGH_DRAWS if at in rough else DRAWS for at in range(len(programs))]
        jobs = [(*_flattened(one, programs[0]), keys[at], counts[at]) for at, one in enumerate(programs)]
        ready = [hastily(_fill.lower(*job)) for job in jobs]
    results = thread_map(lambda at: ready[at](*jobs[at]), range(len(jobs)))
    for one, count, (mean, variance, positions) in zip(programs, counts, results, strict=True):
        yield Signal(mean, np.sqrt(variance), one.rate, partial(_draws, one, programs[0], positions[:count]))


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


@jax.jit
def _fill(
    evaluate: Callable[[Array], Any], start: Float[Array, "size"], key: Array, count: int
) -> tuple[Array, Array, Array]:
    """The mean and variance of the missing samples, noise included, and the draws of the parameters.

    The same code serves every `count` of draws up to `DRAWS`. The rows after them are zero.
    """
    gradient = jax.grad(lambda at: evaluate(at)[0])
    positions = langevin.draws(gradient, start, key, _TUNING, WARMUP, DRAWS, made=count)

    def smooth(index: Array, moments: Array) -> Array:
        found = exact.smooth(*evaluate(positions[index])[1])
        return moments.at[index].set(jnp.stack([found.mean, found.loo_variance]))

    nothing = jnp.zeros((DRAWS, 2, len(evaluate(start)[1][1])), start.dtype)
    moments, made = lax.fori_loop(0, count, smooth, nothing), (jnp.arange(DRAWS) < count)[:, None]
    mean, variance = moments.mean(axis=0, where=made[:, None])
    return mean, variance + moments[:, 0].var(axis=0, where=made), positions


@jax.jit
def _draw(
    evaluate: Callable[[Array], Any], position: Float[Array, "size"], key: Array
) -> Float[Array, "time"]:
    """One way that the missing samples could have been."""
    (bands, samples), (signal_key, noise_key) = evaluate(position)[1], jax.random.split(key)
    noise = jnp.sqrt(bands.noise_variance) * jax.random.normal(noise_key, samples.shape)
    return exact.signal_draw(bands, samples, signal_key) + noise
