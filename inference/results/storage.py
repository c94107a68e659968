"""Posteriors on disk. docs/formats.md describes the layout."""

import json
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from ...audio import Clip, InputError, limits
from ...audio.output import PathLike, check_output
from ...models import ZOO, build, describe
from ...models.parts.base import Model
from ...models.trained import netcdf
from ..core.program import LogDensityCheck, Values
from ..core.result import Checkpoint
from . import export, signal
from .convergence import Convergence
from .record import Record

_DATA = "_data"  # the program's positional argument, among its named inputs
_WITH_GAPS = "observed_with_gaps"  # where `observed_data` leaves them out for ArviZ
Loaded = TypeVar("Loaded", bound=Record)


def save(posterior: Record, path: PathLike, extras: export.Extras) -> None:
    check_output(path)
    groups, inputs = export.with_extras(posterior, extras), dict(posterior.inputs)
    if any(groups["observed_data"][name].shape != value.shape for name, value in posterior.observed.items()):
        groups[_WITH_GAPS] = export._dataset(posterior, posterior.observed)
    if isinstance(posterior.data, Clip):
        groups["recording"] = _recording(posterior.data)
    elif posterior.data is not None:
        inputs[_DATA] = posterior.data
    if posterior._whole is not None:
        groups["basis"] = export._dataset(posterior, posterior._whole, ("chain", "draw"))
    if (density_check := posterior._density_check) is not None:
        densities = json.dumps(density_check.densities)
        groups["witness"] = export._dataset(posterior, density_check.values).assign_attrs(
            log_density=densities
        )
    if posterior._checkpoint is not None:
        groups["sampler"] = _sampler(posterior._checkpoint)
    arrays, literals = _split_inputs(inputs)
    if arrays:
        groups["constant_data"] = xr.Dataset(arrays)
    description = describe(posterior.model)
    if description is not None:
        for name in ZOO[description["name"]].trained:
            if (trained := description["settings"].pop(name)) is not None:
                groups[name] = trained._dataset()
    attrs = export.attributes(posterior) | {
        "model": json.dumps(description),
        "inputs": json.dumps(literals),
        "warnings": json.dumps(posterior.warnings),
        "convergence": json.dumps(posterior.convergence),
    }
    netcdf.write(path, "posterior", groups, attrs)


def load(kind: type[Loaded], path: PathLike, model: Callable[..., Any] | None) -> Loaded:
    groups, attrs = netcdf.read(path, "posterior", skip=export.EXTRA_GROUPS)
    if _WITH_GAPS in groups:
        groups["observed_data"] = groups[_WITH_GAPS]
    try:
        with limits.lifted():
            posterior = _assemble(kind, groups, attrs, model)
    except (KeyError, TypeError, json.JSONDecodeError) as error:
        raise InputError(f"{path} is damaged: {error} is missing or malformed. Save it again.") from error
    if model is not None and not set(posterior.program.names("latent")) <= set(posterior.basis):
        raise InputError(f"{path} holds {posterior.label}, whose sites differ from those of the model given.")
    if "signal" not in groups:
        return posterior
    stored = groups["signal"]
    sampler = None if posterior.model is None else partial(signal.draw, posterior.program, posterior.basis)
    found = signal.Signal(stored["mean"].values, stored["sd"].values, int(stored.attrs["rate"]), sampler)
    return replace(posterior, signal=found)


def _assemble(
    kind: type[Loaded], groups: dict[str, xr.Dataset], attrs: Values, model: Callable[..., Any] | None
) -> Loaded:
    def arrays(group: str) -> dict[str, np.ndarray]:
        return {str(name): array.values for name, array in groups.get(group, xr.Dataset()).data_vars.items()}

    point = attrs["kind"] == "point"
    parameters = groups["point_estimate"].expand_dims(["chain", "draw"]) if point else groups["posterior"]
    others = ("basis", "observed_data", "signal", "identified")
    named = [parameters, *(groups.get(name, xr.Dataset()) for name in others)]
    inputs = json.loads(attrs["inputs"]) | arrays("constant_data")
    description, convergence = json.loads(attrs["model"]), json.loads(attrs["convergence"])
    if model is None and description is not None:
        classes = ZOO.get(description["name"], Model).trained
        trained = {name: one._from_dataset(groups[name]) for name, one in classes.items() if name in groups}
        model = build(description["name"], description["settings"] | trained)
    return kind(
        model=model,
        data=_clip(groups["recording"]) if "recording" in groups else inputs.pop(_DATA, None),
        inputs=inputs,
        label=attrs["label"],
        method=attrs["method"],
        seed=int(attrs["seed"]),
        kind=attrs["kind"],
        observed=arrays("observed_data"),
        signal=None,
        seconds=float(attrs["seconds"]),
        objective=arrays("optimisation").get("objective", np.empty(0)),
        stats=arrays("sample_stats"),
        warnings=tuple(json.loads(attrs["warnings"])),
        _values={str(name): array.values for name, array in parameters.data_vars.items()},
        _dims={
            str(name): tuple(str(dim) for dim in array.dims if dim not in ("chain", "draw"))
            for group in named[:3]
            for name, array in group.data_vars.items()
        },
        _coords={
            str(dim): coord.values
            for group in named
            for dim, coord in group.coords.items()
            if dim not in ("chain", "draw")
        },
        _convergence=None if convergence is None else Convergence(*convergence),
        moments=arrays("moments"),
        marginals=arrays("marginals"),
        _whole=arrays("basis") or None,
        identified=arrays("identified"),
        _density_check=LogDensityCheck(arrays("witness"), json.loads(groups["witness"].attrs["log_density"]))
        if "witness" in groups
        else None,
        runs=int(attrs["runs"]),
        _checkpoint=_checkpoint(groups["sampler"]) if "sampler" in groups else None,
    )


def _sampler(saved: Checkpoint) -> xr.Dataset:
    """The arrays are numbered, since netCDF allows few of the characters in their paths."""
    variables = {
        f"array_{index}": ([f"array_{index}_dim_{axis}" for axis in range(array.ndim)], array, {"path": path})
        for index, (path, array) in enumerate(saved.arrays.items())
    }
    plain = {name: one for name, one in saved._asdict().items() if name not in ("arrays", "kernel")}
    return xr.Dataset(variables, attrs={"settings": json.dumps(plain)})


def _checkpoint(group: xr.Dataset) -> Checkpoint:
    arrays = {array.attrs["path"]: array.values for array in group.data_vars.values()}
    return Checkpoint(arrays, **json.loads(group.attrs["settings"]))


def _recording(clip: Clip) -> xr.Dataset:
    variables = {
        "samples": (("channel", "time"), np.atleast_2d(clip.samples)),
        "mask": ("time", clip.mask),
        "hidden": (("block", "edge"), clip.hidden),
    }
    attrs = {"rate": clip.rate, "name": json.dumps(clip.name)}
    return xr.Dataset(variables, attrs=attrs | ({"layout": " ".join(clip.layout)} if clip.layout else {}))


def _clip(group: xr.Dataset) -> Clip:
    samples, mask, hidden = (group[name].values for name in ("samples", "mask", "hidden"))
    name, layout = json.loads(group.attrs["name"]), group.attrs.get("layout", "").split()
    return Clip(samples, int(group.attrs["rate"]), mask, hidden, name, layout)


def _split_inputs(inputs: Values) -> tuple[dict[str, Any], dict[str, Any]]:
    """Numeric arrays go into netCDF variables, and plain Python values into JSON."""
    arrays, literals = {}, {}
    for name, value in inputs.items():
        if hasattr(value, "__array__") and (array := np.asarray(value)).dtype.kind in "biufc":
            arrays[name] = ([f"{name}_dim_{axis}" for axis in range(array.ndim)], array)
            continue
        try:
            literals[name] = json.loads(json.dumps(value))
        except TypeError:
            raise InputError(
                f"Cannot save the model's argument {name.strip('_')!r}, a {type(value).__name__}. "
                "Give the model numeric arrays or plain values, each as an argument of its own."
            ) from None
    return arrays, literals
