"""A posterior as named xarray groups, for ArviZ and for files."""

from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...audio import Clip, InputError
from ..core.identified import UNITS
from ..core.program import Values
from . import replicas
from .record import Record

EXTRA_GROUPS = ("log_likelihood", "posterior_predictive", "prior", "prior_predictive", "log_prior")
_OF_THE_DATA = ("observed_data", "log_likelihood", "posterior_predictive", "prior_predictive")


class Extras(NamedTuple):
    log_likelihood: bool = False
    posterior_predictive: bool = False
    prior: bool = False
    log_prior: bool = False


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
    if posterior.identified:
        variables = {
            name: (("chain", "draw", f"{name}_element")[: value.ndim], value)
            for name, value in posterior.identified.items()
        }
        places = {
            f"{name}_{unit}": (f"{name}_element", posterior.coords[f"{name}_{unit}"])
            for name in posterior.identified
            for unit in UNITS
            if f"{name}_{unit}" in posterior.coords
        }
        found["identified"] = _with_coords(posterior, variables).assign_coords(places)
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
        "runs": posterior.runs,
    }


def with_extras(posterior: Record, extras: Extras) -> dict[str, xr.Dataset]:
    """`groups`, and those that are computed on request."""
    found, total, sampled = groups(posterior), int(np.prod(posterior.size)), ("chain", "draw")
    if extras.log_likelihood:
        if posterior.kind == "point":
            raise InputError(
                'ArviZ needs draws for a log-likelihood. Use compare, or fit with "nuts" or "svi".'
            )
        table = posterior.pointwise(total)
        (name,) = posterior.observed
        dims = (*sampled, *posterior.dims[name][: table.ndim - 1])
        found["log_likelihood"] = _with_coords(
            posterior, {name: (dims, table.reshape(*posterior.size, *table.shape[1:]))}
        )
    if extras.posterior_predictive:
        found["posterior_predictive"] = _dataset(posterior, replicas.predictive(posterior), sampled)
    if extras.prior:
        drawn = replicas.prior(posterior, replicas.MOST_PRIOR_DRAWS if posterior.kind == "point" else total)
        found["prior"], found["prior_predictive"] = (_dataset(posterior, one, sampled) for one in drawn)
    if extras.log_prior:
        densities = posterior.log_densities(posterior.program.names("latent"))
        found["log_prior"] = _with_coords(
            posterior, {name: (sampled, one) for name, one in densities.items()}
        )
    return _without_gaps(posterior, found) if any(extras) else found


def _without_gaps(posterior: Record, found: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """ArviZ would take the zeros in a gap for data."""
    if not isinstance(posterior.data, Clip) or posterior.data.mask.all():
        return found
    mask, ((name, value), *others) = posterior.data.mask, posterior.observed.items()
    if others or value.shape != mask.shape:
        return found
    kept = {posterior.dims[name][0]: mask}
    return found | {
        group: found[group].isel(kept, missing_dims="ignore") for group in found if group in _OF_THE_DATA
    }


def _dataset(posterior: Record, values: Values, lead: tuple[str, ...] = ()) -> xr.Dataset:
    return _with_coords(
        posterior, {name: (lead + posterior.dims[name], value) for name, value in values.items()}
    )


def _with_coords(posterior: Record, variables: dict[str, Any]) -> xr.Dataset:
    dataset = xr.Dataset(variables)
    return dataset.assign_coords(
        {dim: posterior.coords.get(str(dim), np.arange(size)) for dim, size in dataset.sizes.items()}
    )
