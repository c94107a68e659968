"""The kernels of `ISNMF` as methods of `fit`: multiplicative updates, Gibbs sampling, and the start of the others."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Float

from ....models import ISNMF
from ....models.distributions.spectrogram import Spectrogram
from ....models.features.frames import FLOOR
from ...core.gamma import Prior, scattered
from ...core.hooks import Sweeper, ascend, start, sweeper
from ...core.program import Values
from ...core.reading import Reading, read
from ...core.result import Options, Result, point
from ...core.target import Start
from ...progress import bar
from . import gibbs, multiplicative
from .multiplicative import Factors, Problem

STEPS = 1000
_SETTLED = 3e-5  # nats a parameter, gained by a step


class SeededProblem(NamedTuple):
    """`atoms` are the trained ones, or else a first guess."""

    problem: Problem
    atoms: Float[np.ndarray, "frequency components"]

    def factors(self, init: Values, seed: int, steps: int = 0) -> Factors:
        """Maximum likelihood comes first: the sparse priors would kill components before they found a use."""
        problem, atoms = self.problem, self.atoms
        if seed and "atoms" in problem.priors:
            atoms = multiplicative.seed_atoms(problem.power[:, problem.observed], atoms.shape[1], seed)
        first = multiplicative.first_guess(problem, atoms)
        factors = multiplicative.iterate(
            problem._replace(priors=multiplicative.flat(*problem.priors)), first, 30
        )
        given = {name: init[name] for name in problem.priors if name in init}
        return multiplicative.iterate(
            problem, multiplicative.update(problem, factors)._replace(**given), steps
        )

    def values(self, factors: Factors) -> dict[str, Any]:
        """The factors that are sites of the program."""
        return {name: getattr(factors, name) for name in self.problem.priors}


@read.register
def _(model: ISNMF, reading: Reading) -> SeededProblem:
    scene = model.analyse(
        reading.program.arguments[0] if reading.program.arguments else None, **reading.program.inputs
    )
    frames, (bins, count), learning = scene.frames, scene.size, model.dictionary is None
    atoms = (
        multiplicative.seed_atoms(frames.power[:, frames.observed], model.components)
        if learning
        else model.trained_atoms(scene)
    )

    def prior(name: str, shape: tuple[int, ...], scale: float) -> dict[str, Prior]:
        return {
            name: Prior(*reading.prior(name, dist.InverseGamma, shape, concentration=model.shape, rate=scale))
        }

    def likelihood(values: Values) -> Spectrogram:
        noise = values["noise_variance"] if scene.noise is None else scene.noise
        signal = (values["atoms"] if learning else atoms) @ values["activations"]
        return Spectrogram(signal, jnp.reshape(noise, (-1, 1)), frames)

    priors = prior("atoms", (bins, model.components), model.scale) if learning else {}
    priors |= prior("activations", (atoms.shape[1], count), model.scale)
    priors |= prior("noise_variance", (), model.noise_scale) if scene.noise is None else {}
    reading.observed("power", likelihood, scene.power)
    if frames.weight != 0.5:
        reading.refuse("power", "must be at half overlap, as a dictionary trained for is-nmf is", "gibbs")
    known = np.zeros(1) if scene.noise is None else scene.noise
    return SeededProblem(
        Problem(frames.power, frames.observed, frames.weight, known[:, None] + FLOOR, priors), atoms
    )


@ascend.register
def _(model: ISNMF, reading: Reading, method: str, init: Values, key: Array, options: Options) -> Result:
    problem, factors = reading.problem.problem, reading.problem.factors(init, reading.seed)
    trace, settled = [multiplicative.log_density(problem, factors)], False
    with bar("updating", None, options.progress) as advance:
        while len(trace) <= (options.steps or STEPS) and not settled:
            factors = multiplicative.update(problem, factors)
            trace.append(multiplicative.log_density(problem, factors))
            settled = trace[-1] - trace[-2] < _SETTLED * reading.program.size
            advance(1)
    unfinished = f"The updates stopped after {len(trace) - 1} steps, short of a mode. Raise steps."
    values = point(reading.problem.values(factors))
    return Result("point", values, objective=np.array(trace), warnings=() if settled else (unfinished,))


@sweeper.register
def _(model: ISNMF, reading: Reading) -> Sweeper:
    setup: SeededProblem = reading.problem
    first = setup.factors({}, reading.seed, 0 if reading.program.data is None else 100)
    problem = setup.problem.holding(reading.touched)

    def sweep(values: Values, observed: Values, key: Array) -> Values:
        factors = first._replace(**{name: values[name] for name in setup.problem.priors})
        now, keys = problem._replace(power=observed["power"]), jax.random.split(key)
        return setup.values(gibbs.collapsed(now, gibbs.sweep(now, factors, keys[0]), keys[1]))

    return Sweeper(partial(scattered, setup.values(first)), sweep, {"power": problem.power})


@start.register
def _(model: ISNMF, reading: Reading, init: Values) -> Start:
    setup: SeededProblem = reading.problem
    problem, factors = setup.problem, setup.factors(init, reading.seed, 0 if init else 200)
    atoms, activations, noise = factors
    information = problem.weight * problem.observed / (atoms @ activations + problem.known_noise + noise) ** 2
    curvature = Factors(
        atoms**2 * (information @ activations.T**2),
        activations**2 * (atoms.T**2 @ information),
        noise**2 * information.sum(),
    )
    return Start(
        setup.values(factors),
        {name: one.shape + 1 + getattr(curvature, name) for name, one in problem.priors.items()},
    )
