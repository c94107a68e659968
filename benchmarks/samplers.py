"""Effective draws a second on the zoo's programs, beside other libraries' samplers.

python benchmarks/samplers.py DATA [--only gtf ar is_tnmf]

Every sampler gets the program's own density, starts at the mode that our search found, and has every core. A peer
runs four chains of NUTS with its default settings. Seconds cover the warm-up and the draws, on a second run.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import blackjax
import jax
import numpy as np
import nutpie
import pandas as pd
from audiobayes.audio import Clip
from audiobayes.inference import fit
from audiobayes.inference.core.compiling import compiler_options
from audiobayes.inference.core.program import Program
from audiobayes.inference.core.reading import Reading
from audiobayes.inference.core.result import Run
from audiobayes.inference.core.target import Target
from audiobayes.inference.methods.engine import Engine
from audiobayes.inference.methods.nuts import Nuts
from audiobayes.inference.results.convergence import mixing_of
from audiobayes.inference.threads import cores, thread_map
from audiobayes.models import AR, GTF, ISTNMF, Dictionary
from defaults import loudest_second
from jaxtyping import Float
from numpyro.infer import MCMC, NUTS
from nutpie.compiled_pyfunc import from_pyfunc
from running import run
from speed.clock import timed

CHAINS = 4
Draws = Float[np.ndarray, "chain draw size"]
Peer = Callable[[Target, int, int], Callable[[int], Draws]]
"""From a target, a warm-up and a count of draws to a function of a seed."""


def _on_threads(chain: Callable[[jax.Array], Any]) -> Callable[[int], Draws]:
    code = jax.jit(chain).lower(jax.random.key(0)).compile()
    return lambda seed: np.stack(list(thread_map(code, jax.random.split(jax.random.key(seed), CHAINS))))


def by_numpyro(target: Target, warmup: int, draws: int) -> Callable[[int], Draws]:
    def chain(key: jax.Array) -> Any:
        mcmc = MCMC(
            NUTS(potential_fn=target.energy), num_warmup=warmup, num_samples=draws, progress_bar=False
        )
        mcmc.run(key, init_params=jax.numpy.zeros(target.size))
        return mcmc.get_samples()

    return _on_threads(chain)


def by_blackjax(target: Target, warmup: int, draws: int) -> Callable[[int], Draws]:
    def chain(key: jax.Array) -> Any:
        (first, rest), density = jax.random.split(key), lambda position: -target.energy(position)
        (state, tuned), _ = blackjax.window_adaptation(blackjax.nuts, density).run(
            first, jax.numpy.zeros(target.size), warmup
        )
        return blackjax.util.run_inference_algorithm(
            rest,
            blackjax.nuts(density, **tuned),
            draws,
            initial_state=state,
            transform=lambda one, _: one.position,
        )[1]

    return _on_threads(chain)


def by_nutpie(target: Target, warmup: int, draws: int) -> Callable[[int], Draws]:
    origin = np.zeros(target.size)
    slope = (
        jax.jit(jax.value_and_grad(lambda at: -target.energy(at))).lower(origin).compile(compiler_options())
    )

    def density(position: np.ndarray) -> tuple[float, np.ndarray]:
        with jax.enable_x64(True):
            value, gradient = slope(position)
        return float(value), np.asarray(gradient)

    model = from_pyfunc(
        target.size,
        lambda: density,
        lambda *_: lambda position: {"position": position},
        [np.dtype(float)],
        [origin.shape],
        ["position"],
        make_initial_point_fn=lambda _: origin.copy(),
    )
    sample = partial(
        nutpie.sample, model, tune=warmup, draws=draws, chains=CHAINS, cores=cores(), progress_bar=False
    )
    return lambda seed: sample(seed=seed)["posterior"]["position"].values


PEERS: dict[str, Peer] = {"NumPyro": by_numpyro, "BlackJAX": by_blackjax, "nutpie": by_nutpie}


def _row(draws: Draws, seconds: float, compiling: float) -> dict[str, float]:
    r_hat, effective = mixing_of(draws)
    return {
        "seconds": seconds,
        "compiling": max(0.0, compiling),
        "worst R-hat": r_hat.max(),
        "median a second": np.median(effective) / seconds,
        "slowest a second": effective.min() / seconds,
    }


def _ours(model: Any, clip: Clip, method: str, draws: int) -> dict[str, float]:
    spent, whole = [], Engine.run

    def clocked(*arguments: Any) -> list[Any]:
        seconds, found = timed(lambda: list(whole(*arguments)))
        spent.append(seconds)
        return found

    with mock.patch.object(Engine, "run", clocked):
        first, second = (fit(model, clip, method, draws=draws, keep_draws=True) for _ in range(2))
    parts = [second.draws[name].reshape(*second.size, -1) for name in second.program.names("latent")]
    row = _row(np.concatenate(parts, axis=2), spent[-1], first.seconds - second.seconds)
    return row | {"whole fit": second.seconds}


def race(model: Any, clip: Clip, methods: dict[str, int], warmup: int, draws: int) -> None:
    """`methods` gives the draws of each chain for each of ours."""
    rows = {f"audiobayes {name}": _ours(model, clip, name, count) for name, count in methods.items()}
    with jax.enable_x64(True):
        reading = Reading(Program(model, clip))
        key = jax.random.split(jax.random.key(0))[0]
        found = Nuts(reading, "nuts", 0, {}).located(Run(reading, {}, (), key), key, False)
        target = replace(found, scale=np.ones(found.size))
        for name, peer in PEERS.items():
            compiling, sample = timed(peer, target, warmup, draws)
            seconds, positions = timed(sample, 1)
            rows[name] = _row(positions, seconds, compiling)
    table = pd.DataFrame(rows).T
    for column in ("median a second", "slowest a second"):
        table[column.replace("a second", "to the best peer's")] = (
            table[column] / table[column][list(PEERS)].max()
        )
    print(f"{model}, {target.size} parameters", table.round(2).to_string(), sep="\n", end="\n\n", flush=True)


def _voice(data: Path) -> Clip:
    return loudest_second(data / "speech/f_p257/01.flac")


def gtf(data: Path) -> None:
    race(GTF(), _voice(data), {"nuts": 1000, "chees": 250}, 300, 1000)


def ar(data: Path) -> None:
    """On 50 ms, since the peers take many minutes on more."""
    race(AR(), _voice(data).cut(0.5, 0.55), {"gibbs": 300}, 100, 100)


def is_tnmf(data: Path) -> None:
    """On half a second, since the peers take minutes."""
    model = ISTNMF(dictionary=Dictionary.speech())
    race(model, _voice(data).cut(0.25, 0.75), {"nuts": 800, "chees": 400}, 150, 200)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run(__doc__, {part.__name__: part for part in (gtf, ar, is_tnmf)})
