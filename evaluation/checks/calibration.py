"""Simulation-based calibration: if inference is right, the truth's rank among the draws is uniform."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.optim
import pandas as pd
import scipy.stats
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO, init_to_value
from numpyro.infer.autoguide import AutoMultivariateNormal
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import constrain_fn, potential_energy

from ...audio import InputError
from ...audio.errors import one_of, seed_number, whole_number
from ...inference import fit
from ...inference.core.compiling import compiled
from ...inference.core.program import Values, label_of
from ...inference.core.target import unconstrained
from ...inference.core.threads import thread_map
from ...inference.methods import langevin
from ...inference.methods.gibbs import GibbsState, Sweeps
from ...models import Model
from ...tasks import Workers
from .simulation import Simulator, Step

RANKS = 20
"""The truth is ranked among 19 draws, so that the middle 18 ranks make a 90% interval."""
FALSE_ALARMS = 0.001
_SVI_STEPS = 2000


@dataclass(frozen=True, eq=False)
class Calibration:
    """`ranks` has a row for each simulation and a column for each test quantity, with values from 0 to 19."""

    label: str
    ranks: pd.DataFrame

    @cached_property
    def table(self) -> pd.DataFrame:
        """For each quantity: the coverage of 90% intervals, and the p-value of its ranks being uniform.

        That is the least of three tests, tripled: for a slope, for a bowl or a hump, and chi-square.
        """
        centred, rows = np.arange(RANKS) - (RANKS - 1) / 2, {}
        for name, ranks in self.ranks.items():
            z = [
                abs(shape[ranks].mean() - shape.mean()) / shape.std() * len(ranks) ** 0.5
                for shape in (centred, centred**2)
            ]
            chances = [
                *2 * scipy.stats.norm.sf(z),
                scipy.stats.chisquare(np.bincount(ranks // 2, minlength=RANKS // 2)).pvalue,
            ]
            rows[name] = {
                "coverage_90": ranks.between(1, RANKS - 2).mean(),
                "p_value": min(1, 3 * min(chances)),
            }
        return pd.DataFrame.from_dict(rows, orient="index")

    @property
    def passed(self) -> bool:
        """A right sampler fails about one time in a thousand."""
        return bool(self.table.p_value.min() * len(self.table) > FALSE_ALARMS)

    def __repr__(self) -> str:
        table = self.table.to_string(float_format="{:.3g}".format)
        verdict = "passes" if self.passed else f"fails, worst for {self.table.p_value.idxmin()}"
        return f"{self.label}, {len(self.ranks)} simulations: {verdict}\n{table}"


def calibrate(
    model: Callable[..., Any],
    method: str | MCMCKernel | Step = "nuts",
    *,
    simulations: int = 200,
    warmup: int = 300,
    thinning: int = 20,
    observed: str | None = None,
    seed: int = 0,
    workers: Workers | None = None,
    progress: bool | None = None,
    **inputs: Any,
) -> Calibration:
    """Draw parameters and data from the prior, infer the parameters, and rank the truth among the draws.

    Keep the problem small, as with `length=64`. Chains start at another draw from the prior.

    Args:
        model: Called as `model(**inputs)`, it must draw its data.
        method: "nuts" and "svi" are NumPyro's own, compiled once, with discrete sites held at the truth.
            "langevin" is compiled likewise, and takes ten steps for each one counted. "gibbs" is the model's
            kernel, and a function `step(values, data, key)` is your own, as for `joint_test`. Any other
            method or `MCMCKernel` goes through `fit`.
        warmup, thinning: Steps discarded at first, and steps between the draws that are kept.
        observed: The site that holds the data. By default the last that is sampled.

    >>> import numpyro, numpyro.distributions as dist
    >>> def level(y=None):
    ...     numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal()), 1.0), obs=y)
    >>> calibrate(level, lambda values, data, key: {"mean": data["y"]}).passed
    False
    """
    simulations, workers = whole_number("simulations", simulations, least=20), workers or Workers()
    if isinstance(method, str):
        one_of("The method", method, model.methods if isinstance(model, Model) else Model.methods)
        if method in ("map", "kalman", "mu", "em", "bp"):
            raise InputError(
                f'"{method}" gives no draws, so there are no ranks to check. Calibrate a sampler, "svi" or "vb".'
            )
    lengths = (whole_number("warmup", warmup, least=0), whole_number("thinning", thinning))
    batch = partial(_ranks, Simulator(model, observed, inputs), method, *lengths, seed_number(seed))
    groups = np.array_split(
        np.arange(simulations), min(simulations // 10, 20 if workers.scheduler else 4 * workers.jobs)
    )
    rows = [row for found in workers.map(batch, groups, "calibrating", progress) for row in found]
    name = label_of(model)
    return Calibration(
        f"{name} by {method if isinstance(method, str) else 'your kernel'}", pd.DataFrame(rows)
    )


def _ranks(
    simulator: Simulator, method: Any, warmup: int, thinning: int, seed: int, indices: np.ndarray
) -> list[dict[str, int]]:
    def measure(key: Array, truth: Values, data: Values, draws: Values) -> Values:
        both = {name: jnp.concatenate([value[None], draws[name]]) for name, value in truth.items()}
        return lax.map(
            lambda values: _summaries(simulator.quantities(key, values, data)), both
        )  # as in joint_test

    with jax.enable_x64(True):
        keys = [jax.random.fold_in(jax.random.key(seed), index) for index in indices]
        if isinstance(method, MCMCKernel) or method in ("vb", "exact"):
            draw = compiled(simulator.draw, keys[0])
            found: list[Values] = []
            for index, key in zip(indices, keys, strict=True):
                truth, data = jax.device_get(draw(key))
                arguments = (key, truth, data, _by_fit(simulator, method, data, warmup, thinning, int(index)))
                if not found:
                    measured = compiled(measure, *arguments)
                found.append(jax.device_get(measured(*arguments)))
        else:
            infer = _compiled_method(simulator, method, warmup, thinning)

            def simulate(key: Array) -> Values:
                truth_key, start_key, run_key = jax.random.split(key, 3)
                truth, data = simulator.draw(truth_key)
                return measure(key, truth, data, infer(truth, simulator.draw(start_key)[0], data, run_key))

            found = list(thread_map(compiled(simulate, keys[0]), keys))
    rows = []
    for index, series in zip(indices, found, strict=True):
        ties = np.random.default_rng([seed, index])  # discrete sites have them
        rows.append(
            {
                name: int(np.sum(one[1:] < one[0]) + ties.integers(np.sum(one == one[0]) or 1))
                for name, one in series.items()
            }
        )
    return rows


def _summaries(quantities: Values) -> Values:
    """Single numbers that do not depend on how exchangeable components are labelled."""
    found: dict[str, Array] = {}
    for name, value in quantities.items():
        flat = jnp.ravel(value).astype(float)
        found |= (
            {name: flat[0]}
            if flat.size == 1
            else {f"{name}, mean": flat.mean(), f"{name}, largest": flat.max()}
        )
    return found


def _compiled_method(simulator: Simulator, method: Any, warmup: int, thinning: int) -> Callable[..., Values]:
    count = RANKS - 1

    def by_gradients(truth: Values, start: Values, data: Values, key: Array) -> Values:
        held = {name: value for name, value in truth.items() if jnp.issubdtype(value.dtype, jnp.integer)}
        given = handlers.condition(partial(simulator.model, **simulator.inputs), {**data, **held})
        # Seeded, for the sound that a program draws when it is given no clip
        program = handlers.block(
            handlers.seed(given, key), hide_fn=lambda site: site["type"] == "deterministic"
        )
        if method == "nuts":
            kernel = NUTS(program, init_strategy=init_to_value(values=start), max_tree_depth=8)
            chain = MCMC(
                kernel, num_warmup=warmup, num_samples=count * thinning, thinning=thinning, progress_bar=False
            )
            chain.run(key)
            draws = chain.get_samples()
        elif method == "langevin":
            free, unravel = ravel_pytree(unconstrained(program, start, key)[0])
            slope = jax.grad(lambda at: potential_energy(program, (), {}, unravel(at)))
            visited = langevin.draws(slope, free, key, langevin.GENERAL_TUNING, warmup, count * thinning)
            draws = lax.map(
                lambda at: constrain_fn(program, (), {}, unravel(at)), visited[thinning - 1 :: thinning]
            )
        else:
            guide = AutoMultivariateNormal(program, init_loc_fn=init_to_value(values=start))
            rate = numpyro.optim.ClippedAdam(lambda step: 0.1 * 0.02 ** (step / _SVI_STEPS))
            fitted = SVI(program, guide, rate, Trace_ELBO()).run(
                key, _SVI_STEPS, progress_bar=False, stable_update=True
            )
            draws = guide.sample_posterior(jax.random.fold_in(key, 1), fitted.params, sample_shape=(count,))
        return {**draws, **{name: jnp.stack([value] * count) for name, value in held.items()}}

    if method in ("nuts", "svi", "langevin"):
        return by_gradients
    sweeps = Sweeps(simulator.model, **simulator.inputs) if method == "gibbs" else None

    def by_steps(truth: Values, start: Values, data: Values, key: Array) -> Values:
        def advance(state: GibbsState, key: Array) -> tuple[GibbsState, Values]:
            state = (
                sweeps.advance(state, data)
                if sweeps
                else state._replace(z={**state.z, **method(state.z, data, key)})
            )
            return state, state.z

        first = sweeps.begin(start, data, key, warmup) if sweeps else GibbsState(dict(start), key)
        visited = lax.scan(advance, first, jax.random.split(key, warmup + count * thinning))[1]
        return {name: value[warmup + thinning - 1 :: thinning] for name, value in visited.items()}

    return by_steps


def _by_fit(simulator: Simulator, method: Any, data: Values, warmup: int, thinning: int, seed: int) -> Values:
    model, (value,) = simulator.model, data.values()
    given, inputs = (
        model.drawn(value, dict(simulator.inputs)) if isinstance(model, Model) else (value, simulator.inputs)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the ranks are the verdict
        posterior = fit(
            model,
            given,
            method,
            seed=seed,
            chains=1,
            warmup=warmup,
            draws=(RANKS - 1) * thinning,
            progress=False,
            keep_draws=True,
            **inputs,
        )
    return {name: posterior.draws[name][0, ::thinning] for name in posterior.program.names("latent")}
