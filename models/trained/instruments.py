"""Trained parameters for recognising instruments."""

import json
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import xarray as xr
from jaxtyping import Float
from scipy.special import expit

from ...audio import InputError
from ...audio.output import PathLike
from ..features.notes.harmonic_bands import CENTRES
from ..features.notes.traits import TRAITS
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
        dynamics, dynamics_sd: The centre of each instrument's traits, and their usual scale.
        mask_weights: A logistic regression from a band's cues to its being clean. The last is the constant.
        dynamics_scale: Each instrument's own scale for them, in a new specimen.
        trait_names: What those traits are. Any that `recognize` does not measure are passed over.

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
    dynamics_scale: Float[np.ndarray, "instruments traits"] = field(kw_only=True)
    trait_names: tuple[str, ...] = field(default=TRAITS, kw_only=True)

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
        """The centre and scale of each trait that is used."""
        used = np.isin(self.trait_names, TRAITS)
        return self.dynamics[:, used], self.dynamics_scale[:, used]

    def measured(self, traits: Float[np.ndarray, "notes every"]) -> Float[np.ndarray, "notes traits"]:
        return traits[:, [TRAITS.index(name) for name in self.trait_names if name in TRAITS]]

    def clean_chance(self, cues: Float[np.ndarray, "*lead cues"]) -> Float[np.ndarray, "*lead"]:
        return expit(cues @ self.mask_weights[:-1] + self.mask_weights[-1])

    def save(self, path: PathLike) -> None:
        """Write a netCDF file, whole or not at all."""
        arrays = {name: (dims, getattr(self, name)) for name, dims in _DIMS.items()}
        attrs = {name: json.dumps(getattr(self, name)) for name in ("names", "source", "trait_names")}
        netcdf.write(path, "set of instruments", {"instruments": xr.Dataset(arrays, attrs=attrs)}, {})

    @staticmethod
    def load(path: PathLike) -> "Instruments":
        groups, _ = netcdf.read(path, "set of instruments")
        try:
            group = groups["instruments"]
            names, traits = (tuple(json.loads(group.attrs[name])) for name in ("names", "trait_names"))
            arrays = {name: group[name].values for name in _DIMS}
            return Instruments(names, **arrays, source=json.loads(group.attrs["source"]), trait_names=traits)
        except (KeyError, json.JSONDecodeError) as error:
            raise InputError(f"{path} is damaged: {error}. Train it again.") from error

    def __repr__(self) -> str:
        return f"Instruments({', '.join(self.names)})"
