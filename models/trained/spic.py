"""Source-position-to-interaural-cue maps: Deleforge and Horaud, section 2."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np
import scipy.fft
import xarray as xr
from jaxtyping import Float
from scipy.special import spence

from ...audio import HRTF, Clip, InputError, resample, stft
from ...audio.output import PathLike
from ...audio.sofa import Directions, checked_directions
from ..features.cues import DECIBELS, WINDOW_SECONDS, interaural_cues, wrap
from ..features.mixing import padded_length, through_window
from . import netcdf

RATE = 16000
_ARRAYS = ("level", "phase", "level_variance", "phase_variance")


@dataclass(frozen=True, eq=False)
class SpicMap:
    """The cues that white noise gives from each direction (eq. 3), at frequencies evenly from 0 Hz to `top_hz`.

    >>> SpicMap.kemar()
    SpicMap(710 directions of kemar.sofa)
    """

    directions: Directions
    level: Float[np.ndarray, "positions frequency"]
    phase: Float[np.ndarray, "positions frequency"]
    level_variance: Float[np.ndarray, "positions frequency"]
    phase_variance: Float[np.ndarray, "positions frequency"]
    top_hz: float
    source: str = ""

    @staticmethod
    @cache
    def kemar() -> "SpicMap":
        """Of the bundled dummy head."""
        return SpicMap.from_hrtf(HRTF.kemar())

    @staticmethod
    def from_hrtf(hrtf: HRTF) -> "SpicMap":
        """What endless white noise would give, in closed form from the two ears' coherence."""
        hrtf = hrtf.resampled(min(RATE, hrtf.rate))
        window = stft(Clip(np.zeros(1), hrtf.rate), 2 * round(WINDOW_SECONDS * hrtf.rate / 2)).window
        parts = []
        for responses in np.split(hrtf.responses, range(256, len(hrtf.responses), 256)):
            left, right = scipy.fft.rfft(responses, padded_length(responses.shape[2], window)).swapaxes(0, 1)
            powers = np.abs(through_window(np.abs([left, right]) ** 2, window))
            powers += 1e-12 * powers.max()
            cross = through_window(right * left.conj(), window)
            coherence = np.minimum(np.abs(cross) ** 2 / powers.prod(axis=0), 1)
            lost, angle = np.pi**2 / 6 - spence(1 - coherence), np.arccos(np.sqrt(coherence))
            level = DECIBELS * np.log(powers[1] / powers[0])
            parts.append(
                np.array([level, np.angle(cross), 2 * DECIBELS**2 * lost, angle**2 + lost / 2], np.float32)
            )
        return SpicMap(hrtf.directions, *np.concatenate(parts, axis=1), hrtf.rate / 2, hrtf.name)  # type: ignore[call-arg, arg-type]

    @staticmethod
    def from_recordings(recordings: Sequence[Clip], directions: Any) -> "SpicMap":
        """From a binaural recording of white noise at each (azimuth, elevation), a second or so long."""
        directions = checked_directions(directions)
        if len(recordings) != len(directions):
            raise InputError(
                f"There are {len(recordings)} recordings and {len(directions)} directions. Match them."
            )
        rate, rows = min(RATE, *(clip.rate for clip in recordings)), []
        for clip in recordings:
            level, phase, *_, transform = interaural_cues(resample(clip, rate), overlap=8)
            mean = np.angle(np.exp(1j * phase).mean(axis=1))
            rows.append(
                [
                    level.mean(axis=1),
                    mean,
                    level.var(axis=1),
                    np.mean(wrap(phase - mean[:, None]) ** 2, axis=1),
                ]
            )
        arrays = np.array(rows, np.float32).swapaxes(0, 1)
        return SpicMap(directions, *arrays, float(transform.frequencies[-1]), "white-noise recordings")  # type: ignore[call-arg, arg-type]

    @staticmethod
    def load(path: PathLike) -> "SpicMap":
        """Open a saved map, or build one from a SOFA file."""
        if not netcdf.is_ours(path):
            return SpicMap.from_hrtf(HRTF.load(path))
        groups = netcdf.read(path, "direction map")[0]
        try:
            return SpicMap._from_dataset(groups["map"])
        except KeyError as error:
            raise InputError(f"{path} is damaged: {error} is missing. Save it again.") from error

    def save(self, path: PathLike) -> None:
        netcdf.write(path, "direction map", {"map": self._dataset()}, {})

    def select(self, chosen: Any) -> "SpicMap":
        """Only the directions that a boolean mask or a list of indices picks."""
        if not len(directions := self.directions[chosen]):
            raise InputError("No direction was selected. Keep at least one.")
        return SpicMap(
            directions, *(getattr(self, name)[chosen] for name in _ARRAYS), self.top_hz, self.source
        )  # type: ignore[call-arg, arg-type]

    def _dataset(self) -> xr.Dataset:
        arrays = {name: (("position", "frequency"), getattr(self, name)) for name in _ARRAYS}
        attrs = {"top_hz": self.top_hz, "source": json.dumps(self.source)}
        return xr.Dataset(arrays | {"directions": (("position", "angle"), self.directions)}, attrs=attrs)

    @staticmethod
    def _from_dataset(dataset: xr.Dataset) -> "SpicMap":
        arrays = (dataset[name].values for name in ("directions", *_ARRAYS))
        return SpicMap(*arrays, float(dataset.attrs["top_hz"]), json.loads(dataset.attrs["source"]))  # type: ignore[call-arg, arg-type]

    def __eq__(self, other: object) -> bool:
        return other is self or (isinstance(other, SpicMap) and self._dataset().identical(other._dataset()))

    def __hash__(self) -> int:
        return hash(self.level.shape)

    def __repr__(self) -> str:
        return f"SpicMap({len(self.directions)} directions of {self.source or 'unknown origin'})"


@lru_cache(maxsize=2)
def on_grid(spic: SpicMap, step_hz: float, bins: int) -> Float[np.ndarray, "4 positions bins"]:
    """The map's arrays at another STFT's frequencies."""
    place = np.minimum(np.arange(bins) * step_hz / spic.top_hz, 1) * (spic.level.shape[1] - 1)
    low = np.minimum(place.astype(int), spic.level.shape[1] - 2)
    arrays = np.array([getattr(spic, name) for name in _ARRAYS])
    rise = arrays[..., low + 1] - arrays[..., low]
    rise[1] = wrap(rise[1])
    return arrays[..., low] + (place - low).astype(np.float32) * rise
