"""Everything that differs between ArviZ 0.23 and ArviZ 1.x."""

import warnings
from collections.abc import Mapping
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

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


def mixing(
    draws: Float[np.ndarray, "chains draws size"],
) -> tuple[Float[np.ndarray, "size"], Float[np.ndarray, "size"]]:
    """Rank-normalised split R-hat and bulk effective sample size."""
    if len(draws) == 1:  # ArviZ wants two chains; the halves of one still show drift
        draws = np.stack(np.split(draws[0, : draws.shape[1] // 2 * 2], 2))
    dataset = xr.Dataset({"x": (("chain", "draw", "size"), draws)})
    with np.errstate(all="ignore"):
        return arviz().rhat(dataset)["x"].values, arviz().ess(dataset)["x"].values


def psis_loo(
    log_density: Float[np.ndarray, "draws points"], efficiency: float
) -> tuple[Float[np.ndarray, "points"], Float[np.ndarray, "points"]]:
    """Each point's leave-one-out log predictive density, and its Pareto k."""
    groups = {
        "posterior": xr.Dataset({"x": (("chain", "draw"), np.zeros((1, len(log_density))))}),
        "log_likelihood": xr.Dataset({"y": (("chain", "draw", "point"), log_density[None])}),
    }
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # `compare` reports high k itself
        found = arviz().loo(container(groups, {}), pointwise=True, reff=efficiency)
    return np.asarray(found.loo_i if _is_old() else found.elpd_i), np.asarray(found.pareto_k)
