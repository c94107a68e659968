"""Trained parameters for recognising instruments."""

import json
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import xarray as xr
from jaxtyping import Float
from scipy.special import expit

from ...audio import InputError
from ...audio.output import PathLike
from ..features.notes.harmonic_bands import CENTRES
from . import netcdf

PITCHES = 128
TILT_DB, RIPPLE_DB = 3.0, 3.0
"""Playing louder or softer, or another room, changes the slope of the spectrum by about so much an octave,
and each band by so much. Sample libraries even this out, so it is added to what was learned."""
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
    "dynamics_scale": ("instrument", "dynamic"),
}


@dataclass(frozen=True, eq=False)
class Instruments:
    """What `train_instruments` learns and `recognize` uses.

    Attributes:
        centre, spread, slopes: The posterior predictive of `Timbre` at every MIDI pitch, as a Gaussian.
        log_range: The log chance of each pitch from each instrument.
        dynamics, dynamics_sd: The centre of each instrument's attack, wobble, stretch and raggedness, and their
            usual scale. Older files hold the decay and the attack.
        mask_weights: A logistic regression from a band's cues to its being clean. The last is the constant.
        dynamics_scale: Each instrument's own scale for them, in a new specimen. Older files have none.

    >>> Instruments.orchestral().names[:3]
    ('bassoon', 'cello', 'clarinet')
    """

    names: tuple[str, ...]
    centre: Float[np.ndarray, "instruments pitches steps"]
    spread: Float[np.ndarray, "instruments pitches steps"]
    slopes: Float[np.ndarray, "steps steps"]
    log_range: Float[np.ndarray, "instruments pitches"]
    dynamics: Float[np.ndarray, "instruments traits"]
    dynamics_sd: Float[np.ndarray, "traits"]
    mask_weights: Float[np.ndarray, "cues"]
    source: str = ""
    dynamics_scale: Float[np.ndarray, "instruments traits"] | None = None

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

    @property
    def traits(
        self,
    ) -> tuple[Float[np.ndarray, "instruments traits"], Float[np.ndarray, "instruments traits"]]:
        """The centre and scale of each trait that is used. Of an older file's, that is the attack."""
        if self.dynamics_scale is None:
            return self.dynamics[:, 1:], np.tile(self.dynamics_sd[1:], (len(self.names), 1))
        return self.dynamics, self.dynamics_scale

    def clean_chance(self, cues: Float[np.ndarray, "*lead cues"]) -> Float[np.ndarray, "*lead"]:
        return expit(cues @ self.mask_weights[:-1] + self.mask_weights[-1])

    def save(self, path: PathLike) -> None:
        """Write a netCDF file, whole or not at all."""
        arrays = {
            name: (dims, getattr(self, name))
            for name, dims in _DIMS.items()
            if getattr(self, name) is not None
        }
        attrs = {"names": json.dumps(self.names), "source": json.dumps(self.source)}
        netcdf.write(path, "set of instruments", {"instruments": xr.Dataset(arrays, attrs=attrs)}, {})

    @staticmethod
    def load(path: PathLike) -> "Instruments":
        groups, _ = netcdf.read(path, "set of instruments")
        try:
            group = groups["instruments"]
            names, source = (json.loads(group.attrs[name]) for name in ("names", "source"))
            arrays = {name: group[name].values for name in _DIMS if name in group or name != "dynamics_scale"}
            return Instruments(tuple(names), **arrays, source=source)
        except (KeyError, json.JSONDecodeError) as error:
            raise InputError(f"{path} is damaged: {error}. Train it again.") from error

    def __repr__(self) -> str:
        return f"Instruments({', '.join(self.names)})"
