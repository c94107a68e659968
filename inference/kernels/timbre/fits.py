"""The closed-form posterior of `Timbre`: a normal-inverse-gamma regression for each band."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg
from jax import Array
from jaxtyping import Float

from ....models import Timbre
from ....models.timbre import SLOPE_SD, VARIANCE_SCALE, VARIANCE_SHAPE, Rows
from ...core.hooks import ascend, start
from ...core.program import Program, Values
from ...core.result import Options, Result
from ...core.target import Start


class Regression(NamedTuple):
    """variance ~ InverseGamma(shape, scale), and weights ~ N(mean, variance (factor factorᵀ)⁻¹)."""

    shape: float
    scale: float
    mean: Float[np.ndarray, "terms"]
    factor: Float[np.ndarray, "terms terms"]


def regressions(rows: Rows) -> Iterator[Regression]:
    for step, seen in enumerate(rows.observed.T):
        lower = SLOPE_SD * rows.differences * (np.arange(rows.differences.shape[1]) < step)
        design, target = np.column_stack([*rows.features.values(), lower])[seen], rows.differences[seen, step]
        factor = np.linalg.cholesky(design.T @ design + np.eye(design.shape[1]))
        mean = scipy.linalg.cho_solve((factor, True), design.T @ target)
        yield Regression(
            VARIANCE_SHAPE + len(target) / 2,
            VARIANCE_SCALE + target @ (target - design @ mean) / 2,
            mean,
            factor,
        )


def _sites(rows: Rows, weights: Float[np.ndarray, "*lead steps terms"]) -> dict[str, np.ndarray]:
    ends = np.cumsum([features.shape[1] for features in rows.features.values()])
    return dict(zip([*rows.features, "slope"], np.split(weights, ends, axis=-1), strict=True))


@ascend.register
def _(model: Timbre, program: Program, method: str, init: Values, key: Array, options: Options) -> Result:
    """Independent draws, laid out as chains."""
    rows, generator = model.rows(*program.arguments), np.random.default_rng(jax.random.key_data(key).tolist())
    size, variances, weights = (options.chains, options.draws or 250), [], []
    for one in regressions(rows):
        variances.append(one.scale / generator.standard_gamma(one.shape, size))
        noise = scipy.linalg.solve_triangular(
            one.factor.T, generator.normal(size=(len(one.mean), size[0] * size[1]))
        )
        weights.append(one.mean + np.sqrt(variances[-1])[..., None] * noise.T.reshape(*size, -1))
    return Result("mcmc", {"variance": np.stack(variances, axis=2)} | _sites(rows, np.stack(weights, axis=2)))


@start.register
def _(model: Timbre, data: Any, inputs: Values, init: Values) -> Start:
    rows = model.rows(data)
    found = list(regressions(rows))
    variance = np.array([one.scale / one.shape for one in found])
    tight = _sites(rows, np.array([np.sum(one.factor**2, axis=1) for one in found]) / variance[:, None])
    precision = {"variance": np.array([one.shape + len(one.mean) / 2 for one in found])} | tight
    values = {"variance": variance} | _sites(rows, np.array([one.mean for one in found])) | dict(init)
    return Start(values, np.concatenate([one.ravel() for one in precision.values()]))
