"""Trained parameters of the NMF family."""

from dataclasses import dataclass, fields
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft
import xarray as xr
from jaxtyping import Float

from ...audio import InputError
from ...audio.output import PathLike
from . import netcdf

_DIMS = {
    "atoms": ("feature", "component"),
    "frequency_hz": ("feature",),
    "mean": ("component",),
    "mixing": ("component", "factor"),
    "modulation_hz": ("modulation",),
    "density": ("factor", "modulation"),
    "bandwidth_hz": ("feature",),
}


@dataclass(frozen=True, eq=False, repr=False)
class Dictionary:
    """Spectral atoms and the prior of their activations. `tasks.train_speech` makes one.

    Attributes:
        atoms: The paper's W: variance in each frequency bin, or in each band of a filter bank.
        frequency_hz: The centre of each bin or band.
        mean: Each component's mean log activation (μ), for a signal of unit variance.
        mixing: Each component's weights on independent Gaussian processes, the factors.
        modulation_hz: The rates of change at which `density` is given.
        density: Each factor's spectral density, in seconds.
        rate: The sampling rate of the training clips.
        overlap: Hops in an analysis window.
        bandwidth_hz: Each band's width. None for frequency bins.
        sharp: Whether the bands are cascades.
        source: How it was trained, and any credit due.
    """

    atoms: Float[np.ndarray, "features components"]
    frequency_hz: Float[np.ndarray, "features"]
    mean: Float[np.ndarray, "components"]
    mixing: Float[np.ndarray, "components factors"]
    modulation_hz: Float[np.ndarray, "modulations"]
    density: Float[np.ndarray, "factors modulations"]
    rate: int
    overlap: int
    bandwidth_hz: Float[np.ndarray, "features"] | None = None
    sharp: bool = False
    source: str = ""

    @staticmethod
    @cache
    def speech() -> "Dictionary":
        """The speaker-independent dictionary that ships with the package."""
        return Dictionary.load(Path(__file__).with_name("speech.nc"))

    @staticmethod
    @cache
    def music() -> "Dictionary":
        """The dictionary of pitched instruments, alone and together, that ships with the package."""
        return Dictionary.load(Path(__file__).with_name("music.nc"))

    @staticmethod
    @cache
    def free() -> "Dictionary":
        """A dictionary that was trained on nothing, for any sound.

        Its atoms are narrow bands. Their log levels are smooth over frequency or over time, or both.
        """
        like, count = Dictionary.speech(), len(Dictionary.speech().mean)
        hz, rates, order = like.frequency_hz, like.modulation_hz, np.arange(count)[:, None]
        centres = 1500 * np.expm1(np.linspace(0, np.log1p(hz[-1] / 1500), count))
        atoms = np.stack([np.interp(hz, centres, unit) for unit in np.eye(count)], axis=1)
        slow, fast = (
            share / (1 + (rates / corner) ** 2) ** 1.5 / (2 * corner)
            for share, corner in ((2 + 500 / (1 + order) ** 1.5, 0.5), (0.3 + 300 / (1 + order) ** 2, 4.0))
        )
        mixing = scipy.fft.idct(np.eye(count), norm="ortho", axis=0)
        mean = 1 - 2 * np.log1p(centres / 400)
        return Dictionary(atoms, hz, mean, mixing, rates, slow + fast, like.rate, like.overlap, source="Free")

    def save(self, path: PathLike) -> None:
        """Write a netCDF file, whole or not at all."""
        netcdf.write(path, "dictionary", {"dictionary": self._dataset()}, {})

    @staticmethod
    def load(path: PathLike) -> "Dictionary":
        groups, _ = netcdf.read(path, "dictionary")
        try:
            return Dictionary._from_dataset(groups["dictionary"])
        except (KeyError, TypeError) as error:
            raise InputError(f"{path} is damaged: {error}. Train it again.") from error

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Dictionary) and all(
            np.array_equal(getattr(self, field.name), getattr(other, field.name)) for field in fields(self)
        )

    def __hash__(self) -> int:
        return hash(self.atoms.shape)

    def __repr__(self) -> str:
        features, components = self.atoms.shape
        return f"Dictionary({components} atoms over {features} {'bins' if self.bandwidth_hz is None else 'bands'})"

    def _dataset(self) -> xr.Dataset:
        arrays = {
            name: (dims, getattr(self, name))
            for name, dims in _DIMS.items()
            if getattr(self, name) is not None
        }
        attrs = {"rate": self.rate, "overlap": self.overlap, "sharp": int(self.sharp), "source": self.source}
        return xr.Dataset(arrays, attrs=attrs)

    @staticmethod
    def _from_dataset(group: xr.Dataset) -> "Dictionary":
        arrays: dict[str, Any] = {name: group[name].values for name in _DIMS if name in group}
        rate, overlap, sharp = (int(group.attrs[name]) for name in ("rate", "overlap", "sharp"))
        return Dictionary(
            **arrays, rate=rate, overlap=overlap, sharp=bool(sharp), source=str(group.attrs["source"])
        )
