"""Opening HDF5 files, which SOFA and netCDF files are."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import h5py

from .errors import InputError
from .output import PathLike


@contextmanager
def self_contained(path: PathLike) -> Iterator[h5py.File]:
    """HDF5 has three ways for a file to take its data from other files. netCDF has none, so they are refused."""
    with h5py.File(path, "r") as file:
        links: dict[str, Any] = {}
        file.visititems_links(links.__setitem__)
        outward = [
            name for name, link in links.items() if not isinstance(link, h5py.HardLink | h5py.SoftLink)
        ]
        members = (
            [] if outward else [file[name] for name, link in links.items() if isinstance(link, h5py.HardLink)]
        )
        outward += [
            one.name for one in members if isinstance(one, h5py.Dataset) and (one.external or one.is_virtual)
        ]
        if outward:
            raise InputError(
                f"Its entry {outward[0]!r} points into another file, which is not read. Export it again."
            )
        yield file
