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
from .hdf5 import self_contained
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

        The ears are told apart by their stated positions. If the levels say that the file counts azimuth to the
        right, its azimuths are mirrored, with a warning. Each loudspeaker of each measurement is a
        direction. Those whose responses are silent or missing are left out, with a warning.
        """
        if not Path(path).is_file():
            raise InputError(f"There is no file {path}. Check the path.")
        try:
            with self_contained(path) as file:
                found = _read(file, Path(path).name)
                first, second = _points(file, "ReceiverPosition", (0, 0, 0))[0, [0, -1], 1]
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except (OSError, KeyError, ValueError, IndexError) as error:
            raise InputError(
                f"{path} is not a SOFA file, or it is damaged. Give one with head responses."
            ) from error
        found = _usable(found, path)
        levels = np.log(np.sum(found.responses**2, axis=2) + 1e-30) @ [1, -1]
        leftward = unit_vectors(found.directions)[:, 1]
        agreement = (levels - levels.mean()) @ leftward / (leftward @ leftward + 1e-8)
        # Early versions of SOFA's own toolbox stated the right ear first in every file, whatever it held.
        if first < second and agreement < 0.1:
            return replace(found, responses=found.responses[:, ::-1])
        if agreement < -0.1:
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


def _usable(found: HRTF, path: PathLike) -> HRTF:
    # netCDF fills what was never written with about 1e37.
    peaks = np.abs(found.responses).max(axis=2)
    good = np.all((peaks > 0) & (peaks < 1e30), axis=1)
    if not good.any():
        raise InputError(f"{path}: its responses are silent or not finite. Export it again.")
    if not good.all():
        where = "; ".join("azimuth {:g}, elevation {:g}".format(*one) for one in found.directions[~good][:5])
        warnings.warn(
            f"{path}: {np.sum(~good)} of {len(good)} directions are silent or not finite, and were left out ({where}).",
            stacklevel=3,
        )
    return replace(found, responses=found.responses[good], directions=found.directions[good])


def _read(file: h5py.File, name: str) -> HRTF:
    if "Data.IR" not in file and "SOFAConventions" in file.attrs:
        raise InputError("It holds no impulse responses (Data.IR). Export it as SimpleFreeFieldHRIR.")
    responses, emitters = np.asarray(file["Data.IR"], float), _points(file, "EmitterPosition", (0, 0, 0))
    if responses.ndim not in (3, 4) or responses.shape[1] != 2:
        raise InputError(
            f"It is not binaural: its responses are shaped {responses.shape}, not (positions, 2 ears, taps). "
            "Give a file of head-related responses."
        )
    if responses.ndim == 3:  # one response to all emitters together
        responses, emitters = responses[:, :, None], emitters.mean(axis=1, keepdims=True)
    elif responses.shape[2] != emitters.shape[1] or "FIR-E" in str(file.attrs.get("DataType")):
        responses = responses.swapaxes(2, 3) if responses.shape[3] == emitters.shape[1] else responses
    if responses.shape[2] != emitters.shape[1]:
        raise InputError(
            f"Its responses, shaped {responses.shape}, do not match its emitters. Export it again."
        )
    if "Data.Delay" in file and (delay := np.asarray(file["Data.Delay"], float)).any():
        delay = delay.reshape(-1, 2, delay.shape[2] if delay.ndim == 3 else 1)
        size = responses.shape[3] + int(np.ceil(np.ptp(delay))) + 1
        turn = np.exp(-2j * np.pi * (delay - delay.min())[..., None] * np.fft.rfftfreq(size))
        responses = scipy.fft.irfft(scipy.fft.rfft(responses, size) * turn, size)
    responses = responses.swapaxes(1, 2)
    # An emitter's place is given along the source's own axes.
    places = _points(file, "SourcePosition", None) + emitters @ _axes(file, "Source")
    offsets = (places - _points(file, "ListenerPosition", (0, 0, 0))) @ _axes(file, "Listener").mT
    x, y, z = np.broadcast_to(offsets, (*responses.shape[:2], 3)).reshape(-1, 3).T
    directions = checked_directions(np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]).T)
    if np.ptp(rates := np.ravel(file["Data.SamplingRate"])):
        raise InputError("Its measurements have different sampling rates. Export it at one rate.")
    rate = whole_number("Its rate", round(float(rates[0])))
    return HRTF(responses.reshape(len(directions), 2, -1), directions, rate, name)


def _axes(file: h5py.File, whose: str) -> Float[np.ndarray, "#measurements 3 3"]:
    """Unit vectors ahead, to the left and up, as rows."""
    ahead, up = _points(file, f"{whose}View", (1, 0, 0)), _points(file, f"{whose}Up", (0, 0, 1))
    left = np.cross(up, ahead)
    axes = np.concatenate(np.broadcast_arrays(ahead, left, np.cross(ahead, left)), axis=1)
    lengths = np.linalg.norm(axes, axis=2, keepdims=True)
    if whose == "Source" and not lengths.all():  # it is often left at zero where it does not matter
        return np.eye(3)[None]
    return axes / lengths


def _points(
    file: h5py.File, name: str, default: tuple[int, int, int] | None
) -> Float[np.ndarray, "#measurements #emitters 3"]:
    """In Cartesian coordinates."""
    if name not in file and default is not None:
        return np.array([[default]], float)
    points, upward = np.asarray(file[name], float), name.endswith("Up")
    if name in ("EmitterPosition", "ReceiverPosition") and points.shape[1:2] == (3,):
        points = np.moveaxis(np.atleast_3d(points), 2, 0)
    else:
        points = points.reshape(-1, 1, 3)
    view = name.removesuffix("Up") + "View"
    attrs = file[view if upward and view in file else name].attrs
    if "spherical" not in str(attrs.get("Type")).lower() or (upward and np.abs(points).max() <= 1):
        return points
    radius = points[..., 2:]
    # A radius of zero may only mean that none was measured, unless emitters are placed round the source.
    if not name.endswith("Position") or (name == "SourcePosition" and not _emitters_apart(file)):
        radius = np.where(radius > 0, radius, 1)
    in_radians = "radian" in str(attrs.get("Units")).lower()
    return unit_vectors(np.degrees(points[..., :2]) if in_radians else points[..., :2]) * radius


def _emitters_apart(file: h5py.File) -> bool:
    return bool(_points(file, "EmitterPosition", (0, 0, 0)).any())
