"""Simulation-based calibration: if inference is right, the truth's rank among the draws is uniform.

`calibrate` runs the kernels of `fit`, on the same engine. Its chains start from a prior draw, so it does not test
the search for a start or the rescaling that `fit` adds, nor the steps that fill `GTF`'s gaps. The tests hold those
against other exact samplers.

S. Talts, M. Betancourt, D. Simpson, A. Vehtari and A. Gelman. "Validating Bayesian Inference Algorithms with
Simulation-Based Calibration". arXiv:1804.06788, 2018.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.stats
from jax import Array, lax
from numpyro.infer.mcmc import MCMCKernel

from ...audio import InputError
from ...audio.errors import one_of, seed_number, whole_number
from ...inference import fit
from ...inference.core.compiling import compiled
from ...inference.core.program import Program, Values, label_of
from ...inference.core.reading import Reading
from ...inference.core.result import Options
from ...inference.core.target import Target
from ...inference.methods import engine, svi
from ...inference.methods.choice import choose
from ...inference.methods.engine import Engine, Kernel, Schedule
from ...inference.methods.sampling import Placed
from ...inference.methods.table import described
from ...models import Model
from ...tasks import Workers
from .simulation import Simulator, Step

RANKS = 20
"""The truth is ranked among 19 draws, so that the middle 18 ranks make a 90% interval."""
FALSE_ALARMS = 0.001
_SVI_STEPS = 2000
_BRIEF = {
    "max_tree_depth": 8
}  # as `fit` has for the zoo. A few draws from a prior would take far longer without it.

Simulation = tuple[Values, Values, Values]
"""The true latent values, the data, and other latent values from the prior to start at."""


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
        method: The samplers and "svi" run the kernels of `fit` on its engine, compiled once for all
            simulations, with no search for a start. Those that follow gradients hold discrete sites at the truth.
            A function `step(values, data, key)` is your own, as for `joint_test`. Any other method or
            `MCMCKernel` goes through `fit`.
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
        if described(method).kind == "point":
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

    def simulate(key: Array) -> Simulation:
        truth_key, start_key = jax.random.split(key)
        return *simulator.draw(truth_key), simulator.draw(start_key)[0]

    with jax.enable_x64(True):
        keys = [jax.random.fold_in(jax.random.key(seed), index) for index in indices]
        draw = compiled(simulate, keys[0])
        simulations = [jax.device_get(draw(key)) for key in keys]
        found: list[Values] = []
        drawn = _drawn(simulator, method, Schedule(warmup, RANKS - 1, thinning), simulations, keys)
        for key, (truth, data, _), draws in zip(keys, simulations, drawn, strict=True):
            arguments = (key, truth, data, {name: draws[name] for name in truth})
            if not found:
                measured = compiled(measure, *arguments)
            found.append(jax.device_get(measured(*arguments)))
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


def _drawn(
    simulator: Simulator, method: Any, schedule: Schedule, simulations: list[Simulation], keys: list[Array]
) -> Iterator[Values]:
    """The draws of each simulation."""
    seeds, entry = [engine.keys(jax.random.fold_in(key, 2), 1)[0] for key in keys], described(method)
    walkers = 0
    if not isinstance(method, str | MCMCKernel):
        driver, place = Engine(partial(_stepping, method), optimised=True), lambda start, data: (data, start)
    elif isinstance(method, MCMCKernel) or not (entry.sampler or entry.general):
        for (_, data, _), numbers in zip(simulations, seeds, strict=True):
            yield _by_fit(simulator, method, data, schedule, int(numbers[0]))
        return
    else:
        if entry.general:
            reading = Reading(Program(partial(simulator.given, simulations[0][1]), None))
            discrete = [name for name, site in reading.program.sites.items() if site.discrete]
            simulations = [
                (truth, data, {**start, **{name: truth[name] for name in discrete}})
                for truth, data, start in simulations
            ]
        else:
            inputs = dict(simulator.inputs)
            reading = choose(Program(simulator.model, inputs.pop("clip", None), inputs), method).reading
        if entry.sampler is None:
            yield from _variational(Target(reading.program), simulations, seeds)
            return
        keywords = {name: one for name, one in _BRIEF.items() if entry.general and name in entry.keywords}
        sampler = entry.sampler(reading, method, schedule.warmup, keywords)
        driver, place, walkers = Engine(sampler.kernel, sampler.optimised), sampler.at, sampler.walkers
    placed: Callable[..., Placed] = compiled(place, simulations[0][2], simulations[0][1])
    chains = [
        driver.begin(*placed(start, data), seed, schedule)
        for (_, data, start), seed in zip(simulations, seeds, strict=True)
    ]
    found = [one.described for one in driver.run(chains)]
    yield from jax.tree.map(lambda one: one[:, 0], found) if walkers else found


def _stepping(step: Step, data: Values) -> Kernel:
    return Kernel(
        lambda _, start: start, lambda key, now: ({**now, **step(now, data, key)}, {}), lambda now: now
    )


def _variational(blank: Target, simulations: list[Simulation], seeds: list[np.ndarray]) -> Iterator[Values]:
    def arrays(data: Values, start: Values) -> Values:
        return replace(blank.through(start), observed=data).arrays

    placed = compiled(arrays, *simulations[0][1:])
    targets = [placed(data, start) for _, data, start in simulations]
    options = Options(draws=RANKS - 1, steps=_SVI_STEPS, progress=False)
    for result in svi.fitted(replace(blank, **targets[0]), targets, seeds, options):
        yield {name: value[0] for name, value in result.values.items()}


def _by_fit(simulator: Simulator, method: Any, data: Values, schedule: Schedule, seed: int) -> Values:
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
            warmup=schedule.warmup,
            draws=schedule.draws * schedule.thinning,
            progress=False,
            keep_draws=True,
            **inputs,
        )
    return {
        name: posterior.draws[name][0, :: schedule.thinning] for name in posterior.program.names("latent")
    }
