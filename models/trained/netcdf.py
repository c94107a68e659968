"""The versioned netCDF container of all stored files. Nothing is pickled."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
import xarray as xr

from ...audio import InputError
from ...audio.hdf5 import self_contained
from ...audio.output import PathLike, whole_file
from .migrations import FORMAT_VERSION, migrate

_PARTS = "real_imaginary"
_SLASH = "\N{DIVISION SLASH}"


def write(path: PathLike, content: str, groups: Mapping[str, xr.Dataset], attrs: Mapping[str, Any]) -> None:
    header = {
        "format_version": FORMAT_VERSION,
        "content": content,
        "audiobayes_version": version("audiobayes"),
    }
    stored = {name: escaped(group.assign(_split_complex(group))) for name, group in groups.items()}
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=header | dict(attrs)), **stored})
    # Built in memory: HDF5 does not fail cleanly on a full disk, and a plain write does.
    data = tree.to_netcdf(engine="h5netcdf")
    with whole_file(path) as temporary:
        temporary.write_bytes(data)


def write_plain(path: PathLike, dataset: xr.Dataset) -> None:
    """A result that `xarray.open_dataset` reads as it is."""
    with whole_file(path) as temporary:
        temporary.write_bytes(_stamped(dataset))


@contextmanager
def write_with_table(path: PathLike, dataset: xr.Dataset, name: str, dims: tuple[str, ...]) -> Iterator[Any]:
    """As `write_plain`. It yields one more variable, full of NaN, which is too large for memory and is set in parts."""
    with whole_file(path) as temporary:
        temporary.write_bytes(_stamped(dataset))
        with temporary.open("r+b") as file, h5netcdf.File(file, "a") as opened:
            yield opened.create_variable(name, dims, np.float32, fillvalue=np.nan)


def _stamped(dataset: xr.Dataset) -> memoryview:
    return dataset.assign_attrs(audiobayes_version=version("audiobayes")).to_netcdf(engine="h5netcdf")


def is_ours(path: PathLike) -> bool:
    try:
        with h5py.File(path, "r") as file:
            return "audiobayes_version" in file.attrs
    except OSError:
        return False


def read(
    path: PathLike, content: str, skip: Collection[str] = ()
) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """The groups and the root's attributes, in the current format and in memory, with the file closed."""
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    try:
        with self_contained(path), xr.open_datatree(path, engine="h5netcdf", phony_dims="access") as tree:
            groups = {
                name: node.to_dataset().load() for name, node in tree.children.items() if name not in skip
            }
            attrs = {str(name): value for name, value in tree.attrs.items()}
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(f"{path} is not a netCDF file, or it is damaged. Give a saved {content}.") from error
    if "format_version" not in attrs or attrs.get("content") != content:
        raise InputError(f"{path} is not a {content} saved by audiobayes. Give one that is.")
    if attrs["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {attrs['format_version']}, and this audiobayes reads up to "
            f"{FORMAT_VERSION}. Upgrade to {attrs.get('audiobayes_version')} or later."
        )
    found = {
        name: _renamed(group.assign(_join_complex(group)), _SLASH, "/") for name, group in groups.items()
    }
    try:
        migrate(found, attrs)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged: {error} is missing or malformed. Save it again.") from error
    return found, attrs


def escaped(group: xr.Dataset) -> xr.Dataset:
    """`numpyro.handlers.scope` puts slashes in names, which netCDF and xarray's trees take for paths."""
    return _renamed(group, "/", _SLASH)


def _renamed(group: xr.Dataset, old: str, new: str) -> xr.Dataset:
    names = [str(name) for name in (*group.variables, *group.dims) if old in str(name)]
    return group.rename({name: name.replace(old, new) for name in names})


def _split_complex(group: xr.Dataset) -> dict[Any, Any]:
    return {
        name: ((*array.dims, _PARTS), np.stack([array.values.real, array.values.imag], axis=-1))
        for name, array in group.data_vars.items()
        if np.iscomplexobj(array)
    }


def _join_complex(group: xr.Dataset) -> dict[Any, Any]:
    return {
        name: (array.dims[:-1], array.values[..., 0] + 1j * array.values[..., 1])
        for name, array in group.data_vars.items()
        if _PARTS in array.dims
    }
