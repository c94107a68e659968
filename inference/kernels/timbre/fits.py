"""The closed-form posterior of `Timbre`: a normal-inverse-gamma regression for each band."""

from typing import NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
import scipy.linalg
from jax import Array
from jaxtyping import Float

from ....audio import InputError
from ....models import Timbre
from ....models.distributions.autoregressive import Autoregressive
from ....models.timbre import SLOPE_SD
from ...core.hooks import ascend, left_out, start
from ...core.program import Values
from ...core.reading import Reading, read
from ...core.result import Options, Result
from ...core.target import Start
from ...methods.choice import Plan


class Regression(NamedTuple):
    """variance ~ InverseGamma(shape, scale), and weights ~ N(mean, variance (factor factorᵀ)⁻¹)."""

    shape: float
    scale: float
    mean: Float[np.ndarray, "terms"]
    factor: Float[np.ndarray, "terms terms"]
    design: Float[np.ndarray, "rows terms"]
    target: Float[np.ndarray, "rows"]

    def left_out(self) -> Float[np.ndarray, "rows"]:
        """Each row's Student-t log density under the posterior of all the others."""
        spare = 1 - np.sum(scipy.linalg.solve_triangular(self.factor, self.design.T, lower=True) ** 2, axis=0)
        error, shape = (self.target - self.design @ self.mean) / spare, self.shape - 0.5
        scale = self.scale - spare * error**2 / 2
        return scipy.stats.t.logpdf(error, 2 * shape, scale=np.sqrt(scale / shape / spare))


class Regressions(NamedTuple):
    """A regression for each step, on weights of unit prior. The sites are `centre + spread * weights`."""

    regressions: list[Regression]
    centre: Float[np.ndarray, "steps terms"]
    spread: Float[np.ndarray, "steps terms"]
    terms: dict[str, int]

    def sites(self, weights: Float[np.ndarray, "*lead steps terms"]) -> dict[str, np.ndarray]:
        return dict(
            zip(
                self.terms, np.split(weights, np.cumsum(list(self.terms.values()))[:-1], axis=-1), strict=True
            )
        )


@read.register
def _(model: Timbre, reading: Reading) -> Regressions:
    notes = model.analyse(*reading.program.arguments)
    steps = notes.differences.shape[1]
    terms = {name: one.shape[1] for name, one in notes.features.items()} | {"slope": steps}
    prior = reading.prior("variance", dist.InverseGamma, (steps,), concentration=2.0, rate=50.0)

    def scatter(values: Values) -> np.ndarray:
        return np.sqrt(values["variance"])[:, None]

    def weights(name: str) -> np.ndarray:
        """The prior's mean, and its standard deviation in units of a note's scatter."""
        centre, spread = reading.parameter(name, "loc", 0.0), reading.parameter(name, "scale", 1.0, scatter)
        sound = reading.latent(
            name, lambda values: dist.Normal(centre, spread * scatter(values)), (steps, terms[name])
        )
        return np.array(
            [
                np.broadcast_to(one, (steps, terms[name]))
                for one in ((centre, spread) if sound else (0.0, 1.0))
            ]
        )

    def likelihood(values: Values) -> Autoregressive:
        mean = sum(features @ values[name].T for name, features in notes.features.items())
        return Autoregressive(
            mean, SLOPE_SD * np.tril(values["slope"], -1), values["variance"], notes.observed
        )

    centre, spread = np.concatenate([weights(name) for name in terms], axis=2)
    reading.observed("differences", likelihood, notes.differences)
    regressions = []
    for step, (seen, shape, scale) in enumerate(
        zip(notes.observed.T, *(np.broadcast_to(one, steps) for one in prior), strict=True)
    ):
        lower = SLOPE_SD * notes.differences * (np.arange(steps) < step)
        design = np.column_stack([*notes.features.values(), lower])[seen]
        design, target = design * spread[step], notes.differences[seen, step] - design @ centre[step]
        factor = np.linalg.cholesky(design.T @ design + np.eye(design.shape[1]))
        mean = scipy.linalg.cho_solve((factor, True), design.T @ target)
        scale = scale + target @ (target - design @ mean) / 2
        regressions.append(Regression(shape + len(target) / 2, scale, mean, factor, design, target))
    return Regressions(regressions, centre, spread, terms)


def require_own_likelihood(plan: Plan) -> None:
    """Whatever the priors, `Instruments` can hold the predictions of this likelihood alone."""
    with jax.enable_x64(True):
        if why := plan.reading.strays().get("differences"):
            raise InputError(
                f"In {plan.program.label} the site 'differences' {why}, and Instruments can hold only "
                "Timbre's own likelihood. Use fit instead."
            )


@ascend.register
def _(model: Timbre, reading: Reading, method: str, init: Values, key: Array, options: Options) -> Result:
    """Independent draws, laid out as chains."""
    setup, generator = reading.problem, np.random.default_rng(jax.random.key_data(key).tolist())
    size, variances, weights = (options.chains, options.draws or 250), [], []
    for one in setup.regressions:
        variances.append(one.scale / generator.standard_gamma(one.shape, size))
        noise = scipy.linalg.solve_triangular(
            one.factor.T, generator.normal(size=(len(one.mean), size[0] * size[1]))
        )
        weights.append(one.mean + np.sqrt(variances[-1])[..., None] * noise.T.reshape(*size, -1))
    sites = setup.sites(setup.centre + setup.spread * np.stack(weights, axis=2))
    return Result("mcmc", {"variance": np.stack(variances, axis=2)} | sites)


@left_out.register
def _(model: Timbre, reading: Reading, method: str) -> Float[np.ndarray, "notes"] | None:
    """A note sways the weights near its own pitch too much for importance sampling, but none is needed."""
    if method != "exact":
        return None
    observed = model.analyse(*reading.program.arguments).observed
    total = np.zeros(len(observed))
    for seen, regression in zip(observed.T, reading.problem.regressions, strict=True):
        total[seen] += regression.left_out()
    return total


@start.register
def _(model: Timbre, reading: Reading, init: Values) -> Start:
    setup, found = reading.problem, reading.problem.regressions
    variance = np.array([one.scale / one.shape for one in found])
    tight = np.array([np.sum(one.factor**2, axis=1) for one in found]) / variance[:, None] / setup.spread**2
    precision = {"variance": np.array([one.shape + len(one.mean) / 2 for one in found])} | setup.sites(tight)
    weights = setup.sites(setup.centre + setup.spread * np.array([one.mean for one in found]))
    return Start({"variance": variance} | weights | dict(init), precision)
