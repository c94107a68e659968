"""Impulse responses of a head, from SOFA files, and placing sources with them."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.fft
import soxr
from jaxtyping import Float, Int

from .clip import Clip
from .errors import InputError, whole_number
from .output import PathLike

Directions = Float[np.ndarray, "positions 2"]
"""Azimuth (−180 to 180, left positive) and elevation (up positive), in degrees."""


@dataclass(frozen=True, eq=False)
class HRTF:
    """What the left and the right ear hear of a click from each direction.

    >>> HRTF.kemar()
    HRTF(710 directions, 16000 Hz)
    """

    responses: Float[np.ndarray, "positions 2 taps"]
    directions: Directions
    rate: int
    name: str = ""

    @staticmethod
    @cache
    def kemar() -> "HRTF":
        """The bundled dummy head, measured by Gardner and Martin."""
        return HRTF.load(Path(__file__).parent / "examples" / "kemar.sofa")

    @staticmethod
    def load(path: PathLike) -> "HRTF":
        """Read a SOFA file of impulse responses at two ears.

        The first channel is the left ear. If the levels say that the file counts azimuth to the
        right, its azimuths are mirrored, with a warning.
        """
        if not Path(path).is_file():
            raise InputError(f"There is no file {path}. Check the path.")
        try:
            with h5py.File(path, "r") as file:
                found = _read(file, Path(path).name)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except (OSError, KeyError, ValueError, IndexError) as error:
            raise InputError(
                f"{path} is not a SOFA file, or it is damaged. Give one with head responses."
            ) from error
        levels = np.log(np.sum(found.responses**2, axis=2) + 1e-30) @ [1, -1]
        leftward = unit_vectors(found.directions)[:, 1]
        if (levels - levels.mean()) @ leftward < -0.1 * (leftward @ leftward) - 1e-9:
            warnings.warn(
                f"{path}: positive azimuths are louder in the right ear. They were mirrored, so that left is positive.",
                stacklevel=2,
            )
            return replace(found, directions=wrapped(found.directions * [-1, 1]))
        return found

    def resampled(self, rate: int) -> "HRTF":
        if whole_number("rate", rate) == self.rate:
            return self
        margin = round(0.001 * self.rate)  # room for the resampler to ring
        flat = np.pad(self.responses.reshape(-1, self.responses.shape[2]), ((0, 0), (margin, margin)))
        changed = np.concatenate(
            [soxr.resample(part.T, self.rate, rate).T for part in np.split(flat, range(64, len(flat), 64))]
        )
        return replace(
            self, responses=changed.reshape(len(self.responses), 2, -1) * self.rate / rate, rate=rate
        )

    def place(self, source: Clip, azimuth: float, elevation: float = 0.0) -> Clip:
        """A mono source as heard from the nearest measured direction. Add the results' samples to mix them.

        >>> from audiobayes.audio import example
        >>> left, right = HRTF.kemar().place(example("speech"), azimuth=60).samples.std(axis=1)
        >>> bool(left > 1.5 * right)
        True
        """
        if source.channels != 1:
            raise InputError(
                f"A source to place must be mono, not {source.channels} channels. Use clip.mono()."
            )
        one = nearest(self.directions, [(azimuth, elevation)])
        pair = replace(self, responses=self.responses[one]).resampled(source.rate).responses[0]
        size = scipy.fft.next_fast_len(len(source) + pair.shape[1], real=True)
        heard = scipy.fft.irfft(scipy.fft.rfft(pair, size) * scipy.fft.rfft(source.samples, size), size)
        return Clip(heard[:, : len(source)], source.rate, name=source.name)

    def __repr__(self) -> str:
        return f"HRTF({len(self.directions)} directions, {self.rate} Hz)"


def checked_directions(directions: Any) -> Directions:
    try:
        angles = np.asarray(directions, float)
    except (TypeError, ValueError):
        angles = np.empty(0)
    if angles.ndim != 2 or angles.shape[1] != 2 or not angles.size or not np.isfinite(angles).all():
        raise InputError("Directions must be pairs of finite numbers: azimuth and elevation in degrees.")
    return wrapped(angles)


def wrapped(directions: Directions) -> Directions:
    """With azimuths from −180 to 180, and elevations from −90 to 90."""
    x, y, z = unit_vectors(directions).T
    return np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]).T.round(6) + 0.0


def unit_vectors(directions: Float[np.ndarray, "*lead 2"]) -> Float[np.ndarray, "*lead 3"]:
    """Ahead, left and up."""
    azimuth, elevation = np.moveaxis(np.radians(directions), -1, 0)
    return np.stack(
        [np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)], -1
    )


def angles_between(first: Directions, second: Directions) -> Float[np.ndarray, "first second"]:
    """In degrees."""
    return np.degrees(np.arccos(np.clip(unit_vectors(first) @ unit_vectors(second).T, -1, 1)))


def nearest(directions: Directions, wanted: Sequence[Any] | np.ndarray) -> Int[np.ndarray, "wanted"]:
    return angles_between(directions, checked_directions(wanted)).argmin(axis=0)


def _read(file: h5py.File, name: str) -> HRTF:
    if "Data.IR" not in file and "SOFAConventions" in file.attrs:
        raise InputError("It holds no impulse responses (Data.IR). Export it as SimpleFreeFieldHRIR.")
    responses = np.asarray(file["Data.IR"], float)
    if responses.ndim == 4 and 1 in responses.shape[2:]:  # one emitter
        responses = responses.reshape(*responses.shape[:2], -1)
    if responses.ndim != 3 or responses.shape[1] != 2:
        raise InputError(
            f"It is not binaural: its responses are shaped {responses.shape}, not (positions, 2 ears, taps). "
            "Give a file of head-related responses."
        )
    if not (np.isfinite(responses).all() and responses.any(axis=2).all()):
        raise InputError("Some of its responses are silent or not finite. Export it again.")
    if "Data.Delay" in file and (delay := np.asarray(file["Data.Delay"], float).reshape(-1, 2)).any():
        size = responses.shape[2] + int(np.ceil(np.ptp(delay))) + 1
        turn = np.exp(-2j * np.pi * (delay - delay.min())[..., None] * np.fft.rfftfreq(size))
        responses = scipy.fft.irfft(scipy.fft.rfft(responses, size) * turn, size)
    offset = _points(file, "SourcePosition", None) - _points(file, "ListenerPosition", (0, 0, 0))
    ahead, up = _points(file, "ListenerView", (1, 0, 0)), _points(file, "ListenerUp", (0, 0, 1))
    left = np.cross(up, ahead)
    x, y, z = (
        np.sum(offset * axis, axis=1) / np.linalg.norm(axis, axis=1)
        for axis in (ahead, left, np.cross(ahead, left))
    )
    directions = np.broadcast_to(
        np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]).T, (len(responses), 2)
    )
    rate = round(float(np.ravel(file["Data.SamplingRate"])[0]))
    return HRTF(responses, checked_directions(directions), whole_number("Its rate", rate), name)


def _points(
    file: h5py.File, name: str, default: tuple[int, int, int] | None
) -> Float[np.ndarray, "#positions 3"]:
    """In Cartesian coordinates."""
    if name not in file and default is not None:
        return np.array([default], float)
    points = np.asarray(file[name], float).reshape(-1, 3)
    kind = file["ListenerView" if name == "ListenerUp" and "ListenerView" in file else name].attrs.get(
        "Type", ""
    )
    if "spherical" not in str(kind).lower() or (name == "ListenerUp" and np.abs(points).max() <= 1):
        return points
    radius = points[:, 2:] if name == "ListenerPosition" else np.where(points[:, 2:] > 0, points[:, 2:], 1)
    return unit_vectors(points[:, :2]) * radius
