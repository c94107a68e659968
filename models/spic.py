"""Source-position-to-interaural-cue maps: Deleforge and Horaud, section 2."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import xarray as xr
from jaxtyping import Bool, Float
from scipy.ndimage import median_filter
from scipy.special import spence

from ..audio import HRTF, STFT, Clip, InputError, resample, stft
from ..audio.output import PathLike
from ..audio.sofa import Directions, checked_directions
from . import netcdf
from .mixing import padded_length, through_window
from .multichannel import centred_stft, mixture_clip

RATE, WINDOW_SECONDS = 16000, 0.064
DECIBELS = 10 / np.log(10)
_ARRAYS = ("level", "phase", "level_variance", "phase_variance")


class Cues(NamedTuple):
    """The right ear against the left in each bin (eq. 2), and which bins stand clear of the noise.

    Attributes:
        level: The level difference in dB.
        phase: The phase difference in radians.
        clearance: How far both ears are above the noise, in dB.
    """

    level: Float[np.ndarray, "frequency frames"]
    phase: Float[np.ndarray, "frequency frames"]
    significant: Bool[np.ndarray, "frequency frames"]
    clearance: Float[np.ndarray, "frequency frames"]
    transform: STFT


def interaural_cues(
    clip: Clip, silence: Clip | None = None, threshold_db: float = 10.0, overlap: int = 4
) -> Cues:
    """Level and phase difference spectrograms, in Hann windows of 64 ms and `overlap` hops.

    Args:
        silence: A recording of the room's noise. Without one, the noise is read from the quietest frames.
        threshold_db: A significant bin is this far above the noise.

    >>> from audiobayes.audio import example
    >>> cues = interaural_cues(HRTF.kemar().place(example("speech"), azimuth=60))
    >>> bool(np.median(cues.level[cues.significant]) < -3)
    True
    """
    transform = binaural_stft(clip, overlap)
    left, right = transform.values
    power = np.abs(transform.values) ** 2 + 1e-14 * np.mean(np.abs(transform.values) ** 2)
    if silence is None:
        heard = power.sum(axis=(0, 1)) > 1e-9 * power.sum(axis=(0, 1)).max()  # digital silence says nothing
        noise = (
            np.quantile(power[..., heard].mean(axis=0), 0.1, axis=1) / 0.27
        )  # that quantile of a chi-square
        noise = np.exp(median_filter(np.log(noise), 15, mode="nearest"))
    else:
        if silence.rate < clip.rate or silence.duration < WINDOW_SECONDS:
            raise InputError(
                f"The silence must last {WINDOW_SECONDS} s or more, at the recording's rate of {clip.rate} Hz."
            )
        samples = np.atleast_2d(resample(silence, clip.rate).samples)
        quiet = stft(
            Clip(samples - samples.mean(axis=1, keepdims=True), clip.rate),
            len(transform.window),
            transform.hop,
        )
        energy = np.sum(np.abs(quiet.values) ** 2, axis=-1) * quiet.hop / quiet.length
        noise = np.atleast_2d(energy).mean(axis=0) + 1e-9 * power.mean()
    clearance = DECIBELS * np.log(2 / np.sum(1 / power, axis=0) / noise[:, None])
    significant = clearance > threshold_db
    significant[[0, -1]] = False  # these bins are real, and have no phase
    return Cues(
        DECIBELS * np.log(power[1] / power[0]),
        np.angle(right * left.conj()),
        significant,
        clearance,
        transform,
    )


def binaural_stft(clip: Clip, overlap: int) -> STFT:
    if mixture_clip(clip).channels != 2:
        raise InputError(
            f"{clip.name or 'The recording'} has {clip.channels} channels. Give the left and right ears alone."
        )
    hop = scipy.fft.next_fast_len(max(1, round(WINDOW_SECONDS * clip.rate / overlap)), real=True)
    return centred_stft(clip, overlap * hop, hop, "hann")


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


def wrap(angle: Any) -> Any:
    """Into [−π, π]: the paper's Δ."""
    return angle - 2 * np.pi * (angle / (2 * np.pi)).round()
