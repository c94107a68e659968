"""Trained parameters of the NMF family."""

from dataclasses import dataclass, fields
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from ..audio import InputError
from ..audio.output import PathLike
from . import netcdf
from .activations import Layer, bumps, modulations, squared_exponential
from .spectrogram import Frames

_DIMS = {
    "atoms": ("feature", "component"),
    "frequency_hz": ("feature",),
    "mean": ("component",),
    "mixing": ("component", "factor"),
    "modulation_hz": ("modulation",),
    "density": ("factor", "modulation"),
    "bandwidth_hz": ("feature",),
}
_SPARE_MEAN, _SPARE_SD = -14.0, 3.0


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
        return Dictionary.load(Path(__file__).parent / "trained" / "speech.nc")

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

    def _layer(self, frames: Frames, count: int) -> Layer:
        """The prior for `count` frames, with atoms on those frames' own frequencies."""
        hz = modulations(count, frames.frame_rate)
        density = np.exp(np.log(self.density) @ bumps(hz, self.modulation_hz).T)
        layer = Layer(self.atoms.astype(float), self.mean, self.mixing, np.sqrt(density * frames.frame_rate))
        if self.bandwidth_hz is not None:
            return layer
        bins, rate = frames.transform.frequencies, frames.transform.rate
        atoms = np.stack(
            [np.interp(bins, self.frequency_hz, atom, right=0.0) for atom in self.atoms.T], axis=1
        )
        # The same sound fills a smaller share of the bins at a higher rate.
        return layer._replace(atoms=atoms * rate / self.rate).join(self._spare(frames, hz))

    def _spare(self, frames: Frames, hz: Float[np.ndarray, "terms"]) -> Layer:
        """Plain atoms for what training sets lack: the deep bass, and all above their own band."""
        bins, top = frames.transform.frequencies, self.rate / 2
        above = (
            np.geomspace(top, bins[-1], 2 + round(4 * np.log2(bins[-1] / top)))
            if bins[-1] > top
            else bins[:0]
        )
        atoms = bumps(bins, np.array([0, 25, 50, 75, 100, 0.9 * top, *above]))
        atoms = np.delete(atoms, [4, 5], axis=1) * frames.transform.rate / self.rate
        count = atoms.shape[1]
        density = sum(
            squared_exponential(hz, np.full(count + 1, _SPARE_SD / 2), seconds) for seconds in (0.03, 0.5)
        )
        mixing = np.hstack([np.eye(count), np.ones((count, 1))])
        return Layer(
            atoms,
            np.full(count, _SPARE_MEAN) + 6 * (np.arange(count) < 4),
            mixing,
            np.sqrt(density * frames.frame_rate),
        )
