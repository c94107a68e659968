"""Everything that differs between ArviZ 0.23 and ArviZ 1.x."""

import warnings
from collections.abc import Mapping
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float
from scipy.special import logsumexp

from ...models.trained.netcdf import escaped


@cache
def arviz() -> ModuleType:
    """Import ArviZ late, since that is slow, and without 0.23's notice about its successor."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    return arviz


def _is_old() -> bool:
    return arviz().__version__.startswith("0.")


def container(groups: Mapping[str, xr.Dataset], attrs: Mapping[str, Any]) -> Any:
    """`InferenceData` under 0.23, a `DataTree` under 1.x."""
    if _is_old():
        return arviz().InferenceData(attrs=dict(attrs), **groups)
    named = {name: escaped(group) for name, group in groups.items()}
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **named})


def psis_loo(
    log_density: Float[np.ndarray, "draws points"], efficiency: float
) -> tuple[Float[np.ndarray, "points"], Float[np.ndarray, "points"]]:
    """Each point's leave-one-out log predictive density, and its Pareto k.

    A discrete parameter can give many draws the same largest weight. There is then no tail, and nothing to smooth.
    """
    values = np.log(len(log_density)) - logsumexp(-log_density, axis=0)
    pareto_k = np.zeros(len(values))
    tail = np.sort(log_density, axis=0)[: max(5, int(np.sqrt(len(log_density))))]
    if (varied := ~(np.ptp(tail, axis=0) < 1e-12)).any():
        smoothed, pareto_k[varied] = _psis_loo(log_density[:, varied], efficiency)
        values[varied] = np.where(np.isnan(smoothed), values[varied], smoothed)
    return values, pareto_k


def _psis_loo(
    log_density: Float[np.ndarray, "draws points"], efficiency: float
) -> tuple[np.ndarray, np.ndarray]:
    groups = {
        "posterior": xr.Dataset({"x": (("chain", "draw"), np.zeros((1, len(log_density))))}),
        "log_likelihood": xr.Dataset({"y": (("chain", "draw", "point"), log_density[None])}),
    }
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # `compare` reports high k itself
        found = arviz().loo(container(groups, {}), pointwise=True, reff=efficiency)
    return np.asarray(found.loo_i if _is_old() else found.elpd_i), np.asarray(found.pareto_k)


def power_scaling(
    draws: Float[np.ndarray, "draws size"], log_density: Float[np.ndarray, "draws"]
) -> Float[np.ndarray, "size"]:
    """How fast each element's distribution moves as this part of the density is raised to a power."""
    if np.ptp(log_density) < 1e-9:
        return np.zeros(draws.shape[1])
    groups = {
        "posterior": xr.Dataset({"x": (("chain", "draw", "size"), draws[None])}),
        "log_prior": xr.Dataset({"x": (("chain", "draw"), log_density[None])}),
    }
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # of tails, which so slight a change of power does not have
        found = (arviz().psens if _is_old() else arviz().psense)(container(groups, {}))
    return np.asarray(found["x"]).ravel()
