"""Programs that observe a few hundred samples as a `SubbandSum`, run by short Langevin chains on all cores."""

from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ....audio import Clip
from ....models import Model, SubbandSum
from ...core import averaging
from ...core.program import Program
from ...methods import engine, langevin
from ...methods.engine import Chain, Engine, Kernel, Schedule
from ...results.signal import Signal
from . import exact

SCHEDULE, _ROUGH = Schedule(warmup=7, draws=17), Schedule(warmup=7, draws=3)  # in rounds
_TUNING = langevin.Tuning(step=0.65)


def suits_short_chains(model: Model, clip: Clip) -> bool:
    program = Program(model, clip)
    return langevin.is_standard(program) and issubclass(program.family, SubbandSum)


def short_chain_signals(
    model: Model, clips: list[Clip], seed: int, rough: Collection[int] = ()
) -> Iterator[Signal]:
    """Each clip's missing samples, noise included. Those whose indices are in `rough` get fewer draws."""
    programs = [Program(model, clip) for clip in clips]
    with jax.enable_x64(True):
        keys = engine.keys(jax.random.key(seed), len(programs))

    def begun(at: int) -> Chain:
        with jax.enable_x64(True):
            schedule = _ROUGH if at in rough else SCHEDULE
            return _ENGINE.begin(*_flattened(programs[at], programs[0]), keys[at], schedule)

    # Only one thread can trace, so each program is traced while the chains before it run.
    for one, draws in zip(programs, _ENGINE.run(map(begun, range(len(programs)))), strict=True):
        means, variances, positions = draws.described
        mean, variance = averaging.mixture(zip(means, variances, strict=True))
        yield Signal(mean, np.sqrt(variance), one.rate, partial(_draws, one, programs[0], positions))


def _kernel(evaluate: Callable[[Array], Any]) -> Kernel:
    def describe(_: Array, position: Float[Array, "size"]) -> tuple[Array, Array, Array]:
        found = exact.smooth(*evaluate(position)[1])
        return found.mean, found.loo_variance, position

    gradient = jax.grad(lambda at: evaluate(at)[0])
    return langevin.kernel(lambda *_: gradient, _TUNING, SCHEDULE.warmup)._replace(describe=describe)


_ENGINE = Engine(_kernel)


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
def _draw(
    evaluate: Callable[[Array], Any], position: Float[Array, "size"], key: Array
) -> Float[Array, "time"]:
    """One way that the missing samples could have been."""
    (bands, samples), (signal_key, noise_key) = evaluate(position)[1], jax.random.split(key)
    noise = jnp.sqrt(bands.noise_variance) * jax.random.normal(noise_key, samples.shape)
    return exact.signal_draw(bands, samples, signal_key) + noise
