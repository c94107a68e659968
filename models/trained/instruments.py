"""Trained parameters for recognising instruments."""

import json
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import xarray as xr
from jaxtyping import Float

from ...audio import InputError
from ...audio.output import PathLike
from ..features.harmonic_bands import CENTRES
from . import netcdf

PITCHES = 128
TILT_DB, RIPPLE_DB = 3.0, 3.0
"""Another specimen, player or microphone changes the slope of the spectrum by about so much an octave,
and each band by so much. No one collection of notes shows this, so it is added to what was learned."""
_Moments = tuple[
    Float[np.ndarray, "pitches instruments bands"], Float[np.ndarray, "pitches instruments bands bands"]
]
_DIMS = {
    "centre": ("instrument", "pitch", "step"),
    "spread": ("instrument", "pitch", "step"),
    "slopes": ("step", "lower_step"),
    "log_range": ("instrument", "pitch"),
    "dynamics": ("instrument", "dynamic"),
    "dynamics_sd": ("dynamic",),
    "mask_weights": ("cue",),
}


@dataclass(frozen=True, eq=False)
class Instruments:
    """What `train_instruments` learns and `recognize` uses.

    Attributes:
        centre, spread, slopes: The posterior predictive of `Timbre` at every MIDI pitch, as a Gaussian.
        log_range: The log chance of each pitch from each instrument.
        dynamics, dynamics_sd: How each instrument's notes decay and begin.
        mask_weights: A logistic regression from a band's cues to its being clean. The last is the constant.

    >>> Instruments.orchestral().names[:3]
    ('bassoon', 'cello', 'clarinet')
    """

    names: tuple[str, ...]
    centre: Float[np.ndarray, "instruments pitches steps"]
    spread: Float[np.ndarray, "instruments pitches steps"]
    slopes: Float[np.ndarray, "steps steps"]
    log_range: Float[np.ndarray, "instruments pitches"]
    dynamics: Float[np.ndarray, "instruments 2"]
    dynamics_sd: Float[np.ndarray, "2"]
    mask_weights: Float[np.ndarray, "cues"]
    source: str = ""

    @staticmethod
    @cache
    def orchestral() -> "Instruments":
        """The paper's ten instruments, which ship with the package."""
        return Instruments.load(Path(__file__).with_name("instruments.nc"))

    @cached_property
    def learned_moments(self) -> _Moments:
        steps = len(self.slopes)
        levels = np.vstack([np.zeros(steps), np.cumsum(np.linalg.inv(np.eye(steps) - self.slopes), axis=0)])
        return (self.centre @ levels.T).swapaxes(0, 1), (
            (levels * self.spread[:, :, None]) @ levels.T
        ).swapaxes(0, 1)

    @cached_property
    def moments(self) -> _Moments:
        """Of the bands' levels, up to a constant added to all."""
        (mean, covariance), octaves = self.learned_moments, np.log2(CENTRES)
        return mean, covariance + TILT_DB**2 * np.outer(octaves, octaves) + RIPPLE_DB**2 * np.eye(
            len(octaves)
        )

    def save(self, path: PathLike) -> None:
        """Write a netCDF file, whole or not at all."""
        arrays = {name: (dims, getattr(self, name)) for name, dims in _DIMS.items()}
        attrs = {"names": json.dumps(self.names), "source": json.dumps(self.source)}
        netcdf.write(path, "set of instruments", {"instruments": xr.Dataset(arrays, attrs=attrs)}, {})

    @staticmethod
    def load(path: PathLike) -> "Instruments":
        groups, _ = netcdf.read(path, "set of instruments")
        try:
            group = groups["instruments"]
            names, source = (json.loads(group.attrs[name]) for name in ("names", "source"))
            return Instruments(tuple(names), **{name: group[name].values for name in _DIMS}, source=source)
        except (KeyError, json.JSONDecodeError) as error:
            raise InputError(f"{path} is damaged: {error}. Train it again.") from error

    def __repr__(self) -> str:
        return f"Instruments({', '.join(self.names)})"
