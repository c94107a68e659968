"""A posterior as named xarray groups, for ArviZ and for files."""

from dataclasses import replace
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from ...audio import InputError
from ..core.program import Values
from . import arviz_versions
from .record import Record


def groups(posterior: Record) -> dict[str, xr.Dataset]:
    """A point estimate goes in a group of its own, so that ArviZ cannot take it for draws."""
    if posterior.kind == "point":
        point = {name: value[0, 0] for name, value in posterior.chains.items()}
        found = {"point_estimate": _dataset(posterior, point)}
    else:
        found = {"posterior": _dataset(posterior, posterior.chains, ("chain", "draw"))}
    if posterior.moments:
        found["moments"] = _dataset(posterior, posterior.moments, ("moment",)).assign_coords(
            moment=["mean", "sd"]
        )
    if posterior.marginals:
        tables = {
            name: ((*posterior.dims[name], f"{name}_value"), one) for name, one in posterior.marginals.items()
        }
        found["marginals"] = _with_coords(posterior, tables)
    if posterior.stats:
        stats = {name: (("chain", "draw"), value) for name, value in posterior.stats.items()}
        found["sample_stats"] = _with_coords(posterior, stats)
    if posterior.observed:
        found["observed_data"] = _dataset(posterior, posterior.observed)
    if (signal := posterior.signal) is not None:
        found["signal"] = _with_coords(posterior, {"mean": ("time", signal.mean), "sd": ("time", signal.sd)})
        found["signal"].attrs["rate"] = signal.rate
    if len(posterior.objective):
        found["optimisation"] = xr.Dataset({"objective": ("step", posterior.objective)})
    return found


def attributes(posterior: Record) -> dict[str, Any]:
    return {
        "inference_library": "audiobayes",
        "inference_library_version": version("audiobayes"),
        "label": posterior.label,
        "method": posterior.method,
        "kind": posterior.kind,
        "seed": posterior.seed,
        "seconds": posterior.seconds,
    }


def to_arviz(posterior: Record, log_likelihood: bool) -> Any:
    found = groups(posterior)
    if log_likelihood:
        if posterior.kind == "point":
            raise InputError(
                'ArviZ needs draws for a log-likelihood. Use compare, or fit with "nuts" or "svi".'
            )
        chains, draws = next(iter(posterior.chains.values())).shape[:2]
        table = posterior.pointwise(chains * draws)
        (name,) = posterior.observed
        dims = ("chain", "draw", *posterior.dims[name][: table.ndim - 1])
        group = _with_coords(posterior, {name: (dims, table.reshape(chains, draws, *table.shape[1:]))})
        mask = getattr(posterior.data, "mask", True)
        if dims[2:] == ("time",) and np.shape(mask) == table.shape[1:] and not np.all(mask):
            group, found["observed_data"] = group.isel(time=mask), found["observed_data"].isel(time=mask)
        found["log_likelihood"] = group
    return arviz_versions.container(found, attributes(posterior))


def thin(posterior: Record, max_draws: int) -> Record:
    chains, draws = next(iter(posterior.chains.values())).shape[:2]
    stride = -(-draws // max(1, max_draws // chains))
    return replace(
        posterior,
        _values={name: value[:, ::stride] for name, value in posterior.chains.items()},
        stats={name: value[:, ::stride] for name, value in posterior.stats.items()},
    )


def _dataset(posterior: Record, values: Values, lead: tuple[str, ...] = ()) -> xr.Dataset:
    return _with_coords(
        posterior, {name: (lead + posterior.dims[name], value) for name, value in values.items()}
    )


def _with_coords(posterior: Record, variables: dict[str, Any]) -> xr.Dataset:
    dataset = xr.Dataset(variables)
    return dataset.assign_coords(
        {dim: posterior.coords.get(str(dim), np.arange(size)) for dim, size in dataset.sizes.items()}
    )
