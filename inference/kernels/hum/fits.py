"""The closed-form posterior of `Hum`: a linear regression on the frames."""

from typing import NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Complex, Float

from ....models import Hum
from ....models.features.demodulation import Demodulated
from ....models.steps.hum import as_pairs
from ...core.hooks import ascend
from ...core.program import Values
from ...core.reading import Reading, read
from ...core.result import Options, Result


class LineFit(NamedTuple):
    """The weights, in units of their prior, are complex Gaussian."""

    weights: Complex[np.ndarray, "terms"]
    precision: Float[np.ndarray, "terms terms"]
    design: Float[np.ndarray, "frames terms"]
    amplitude: Complex[np.ndarray, "frames"]

    @property
    def variance(self) -> float:
        """Of the amplitude, on average over the frames."""
        return float(
            np.trace(np.linalg.solve(self.precision, self.design.T @ self.design)) / len(self.design)
        )

    def log_evidence(self, line: Demodulated) -> float:
        """Up to a constant, by Laplace's formula."""
        misfit = np.log(line.variance) + np.abs(line.values - self.amplitude) ** 2 / line.variance
        return (
            -misfit @ line.heard / 2
            - np.sum(np.abs(self.weights) ** 2)
            - np.linalg.slogdet(self.precision)[1]
        )


class LinePrior(NamedTuple):
    """amplitude = the line's level · basis @ N(mean, sd²). The first term is the steady one."""

    basis: Float[np.ndarray, "frames terms"]
    mean: Complex[np.ndarray, "terms"]
    sd: Float[np.ndarray, "terms"]

    def given(self, line: Demodulated) -> LineFit:
        basis = line.level * self.basis
        design, centre = basis * self.sd, basis @ self.mean
        weighted = design.T * line.heard / (2 * line.variance)
        precision = np.eye(len(self.sd)) + weighted @ design
        weights = np.linalg.solve(precision, weighted @ (line.values - centre))
        return LineFit(weights, precision, design, centre + design @ weights)


@read.register
def _(model: Hum, reading: Reading) -> LinePrior:
    line = model.analyse(*reading.program.arguments)
    basis = np.ones((len(line.seconds), 1))
    shapes: dict[str, tuple[int, ...]] = {"steady": (2,)}
    if model.drift:
        basis = np.hstack([basis, model.bumps(line.seconds)])
        shapes["knots"] = (basis.shape[1] - 1, 2)

    def prior(name: str) -> np.ndarray:
        found = reading.prior(name, dist.Normal, shapes[name], loc=0.0, scale=1.0)
        mean, sd = (np.broadcast_to(one, shapes[name]).reshape(-1, 2) for one in found)
        if np.any(sd[:, 0] != sd[:, 1]):
            reading.refuse(name, "needs one scale for its real and imaginary parts")
        return np.hstack([mean, sd])

    def likelihood(values: Values) -> dist.Distribution:
        amplitude = line.level * basis @ np.vstack([values[name] for name in shapes])
        return dist.Normal(amplitude[line.heard], np.sqrt(line.variance[line.heard, None]))

    real, imaginary, sd, _ = np.vstack([prior(name) for name in shapes]).T
    reading.observed("frames", likelihood, as_pairs(line))
    return LinePrior(basis, real + 1j * imaginary, np.sqrt(2) * sd)


@ascend.register
def _(model: Hum, reading: Reading, method: str, init: Values, key: Array, options: Options) -> Result:
    """Independent draws, laid out as chains."""
    prior: LinePrior = reading.problem
    found = prior.given(model.analyse(*reading.program.arguments))
    generator = np.random.default_rng(jax.random.key_data(key).tolist())
    white = generator.normal(0, 0.5**0.5, (options.chains, options.draws or 250, len(prior.sd), 2))
    mean = prior.mean + prior.sd * found.weights
    root = prior.sd[:, None] * np.linalg.inv(np.linalg.cholesky(found.precision).T)
    draws = np.column_stack([mean.real, mean.imag]) + root @ white
    return Result("mcmc", {"steady": draws[:, :, 0]} | ({"knots": draws[:, :, 1:]} if model.drift else {}))
