"""Splitting a spectrogram into harmonics and formants, and following either through time."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import scipy
import xarray as xr
from jaxtyping import Bool, Float, Int
from scipy.ndimage import gaussian_filter1d
from scipy.special import entr

from ..audio import Clip, InputError
from ..audio.errors import one_of
from ..inference import fit
from ..inference.kernels.deformation import fill_holes
from ..inference.progress import bar
from ..models import Deformation
from ..models.deformation import FORMANTS
from ..models.features.log_spectrogram import log_spectrogram, masked
from ..models.features.recording import mono_clip
from . import pieces, selection
from .fits import configured, require_clip, with_progress

LONGEST_SECONDS = 900.0
LARGEST_ERROR_DB = 25.0
"""An onset is predicted so badly that a few would decide how all holes are filled."""
_PIECE_FRAMES, _OVERLAP_FRAMES = 512, 32
_EDGE_BINS = 256  # above 4 kHz even a steady voice has few harmonics to follow
Plane = Float[np.ndarray, "frequency frames"]
Points = Iterable[tuple[float, float]]


class Selection(NamedTuple):
    """The two parts add up to the recording, and keep its rate and channels."""

    chosen: Clip
    rest: Clip
    mask: Plane


@dataclass(frozen=True, eq=False)
class Decomposition:
    """Maps over `frequencies` (Hz) and `times` (seconds). A shift is from the frame before, in Hz, up positive.

    Attributes:
        level: The spectrogram in dB, with its holes filled, and `level_sd` its uncertainty there.
        harmonics, formants: In dB. They add up to `level`. With one layer, the formants are zero.
        shift, formant_shift: Each layer's posterior mean shift.
        transformation: The harmonics' most probable shift.
        entropy: Of the harmonics' shift, in bits.
        tracking: The chance that a frame follows from the one before, and does not match a template.
        sweeps, change: How long belief propagation ran, and how far the beliefs moved in its last sweep.
    """

    level: Plane
    level_sd: Plane
    harmonics: Plane
    formants: Plane
    shift: Plane
    formant_shift: Plane
    transformation: Plane
    entropy: Plane
    tracking: Float[np.ndarray, "frames"]
    frequencies: Float[np.ndarray, "frequency"]
    times: Float[np.ndarray, "frames"]
    sweeps: int
    change: float
    _clip: Clip = field(repr=False)

    @property
    def frame_entropy(self) -> Float[np.ndarray, "frames"]:
        """The mean entropy below 4 kHz."""
        return self.entropy[:_EDGE_BINS].mean(axis=0)

    @property
    def edges(self) -> Float[np.ndarray, "edges"]:
        """The times at which the entropy peaks: onsets, splices and changes of voice."""
        curve = gaussian_filter1d(np.nan_to_num(self.frame_entropy[1:]), 0.7)
        return self.times[1:][scipy.signal.find_peaks(curve, prominence=curve.std())[0]]

    def trace(
        self, time: float, frequency: float, layer: str = "harmonics", seconds: float = 0.25
    ) -> Float[np.ndarray, "points 2"]:
        """The (seconds, Hz) that a bin came from and goes on to, in one layer, up to `seconds` each way."""
        one_of("layer", layer, ("harmonics", "formants"))
        shift = self.shift if layer == "harmonics" else self.formant_shift
        frame = self.bins([(time, frequency)])[1, 0]
        path = {frame: float(frequency)}
        for way in (-1, 1):
            at = frame
            while 0 <= at + way < len(self.times) and abs(self.times[at + way] - time) <= seconds:
                moves = shift[:, max(at, at + way)]
                # A shift is stored where it arrives.
                hz = np.interp(path[at], self.frequencies, moves)
                hz = hz if way < 0 else np.interp(path[at] + hz, self.frequencies, moves)
                hz, at = path[at] + way * hz, at + way
                path[at] = (
                    self._on_ridge(hz, at)
                    if layer == "harmonics"
                    else float(np.clip(hz, 0, self.frequencies[-1]))
                )
        return np.array([(self.times[at], path[at]) for at in sorted(path)])

    def _on_ridge(self, hz: float, frame: int) -> float:
        """Drawn to the peaks close by, or the small errors of many shifts would add up."""
        weights = np.exp(
            self.harmonics[:, frame] / 4.0 - ((self.frequencies - hz) / (1.5 * self.frequencies[1])) ** 2
        )
        return float(weights @ self.frequencies / weights.sum())

    def select(self, points: Points, others: Points = ()) -> Selection:
        """Grow a mask from (seconds, Hz) that belong to one voice, and perhaps some that belong to others."""
        chosen = self.bins(points)
        if not chosen.size:
            raise InputError("Choose at least one point, as (seconds, Hz).")
        mask = selection.grow(
            self.level, self.harmonics, self.shift / self.frequencies[1], chosen, self.bins(others)
        )
        part = masked(self._clip, mask)
        return Selection(part, Clip(self._clip.samples * self._clip.mask - part.samples, part.rate), mask)

    def to_xarray(self) -> xr.Dataset:
        units = {
            "dB": "level level_sd harmonics formants",
            "Hz a frame": "shift formant_shift transformation",
            "bits": "entropy",
        }
        maps = {
            name: (("frequency", "time"), getattr(self, name), {"units": unit})
            for unit, names in units.items()
            for name in names.split()
        }
        coords = {
            "frequency": ("frequency", self.frequencies, {"units": "Hz"}),
            "time": ("time", self.times, {"units": "s"}),
        }
        return xr.Dataset(
            maps | {"tracking": ("time", self.tracking)},
            coords,
            {"sweeps": self.sweeps, "change": self.change},
        )

    def bins(self, points: Points) -> Int[np.ndarray, "2 points"]:
        try:
            pairs = np.array([(float(time), float(hz)) for time, hz in points]).reshape(-1, 2)
        except (TypeError, ValueError):
            raise InputError("Points must be a list of (seconds, Hz).") from None
        for time, hz in pairs:
            if not (0 <= time <= self._clip.duration and 0 <= hz <= self.frequencies[-1]):
                raise InputError(
                    f"({time:g} s, {hz:g} Hz) is outside the spectrogram, which reaches {self._clip.duration:g} s "
                    f"and {self.frequencies[-1]:g} Hz."
                )
        frames = np.minimum(np.round(pairs[:, 0] / self.times[1]), len(self.times) - 1)
        return np.array([np.round(pairs[:, 1] / self.frequencies[1]), frames], int)

    def __repr__(self) -> str:
        return f"Decomposition({self._clip.duration:.3f} s, settled to {self.change:.2%} in {self.sweeps} sweeps)"


@with_progress
def decompose(
    clip: Clip,
    missing: Any = None,
    *,
    model: Deformation | None = None,
    progress: bool | None = None,
    corrections: bool = True,
) -> Decomposition:
    """Track the harmonics and formants of up to 15 minutes of sound, below 8 kHz. Channels are averaged.

    Args:
        missing: Parts of the spectrogram to fill in, besides the clip's gaps: a list of (start, end, low, high)
            in seconds and Hz, or a boolean array shaped like the result's maps.
        model: By default two layers, and four initial states.
        corrections: In learning how errors vary across frequency, to fill holes, count none as over 25 dB.

    >>> from audiobayes.audio import example
    >>> found = decompose(example("speech").cut(0.2, 0.8), [(0.3, 0.35, 500, 1400)])
    >>> found.harmonics.shape, int(np.count_nonzero(found.level_sd))
    ((513, 38), 174)
    """
    clip = require_clip(clip)
    model = configured(Deformation(2, initial_states=4) if model is None else model, Deformation, "decompose")
    check_duration(clip.duration)
    picture = log_spectrogram(mono_clip(clip.mono(), None))
    level = np.where(
        picture.observed & ~_marked(missing, picture.frequencies, picture.times), picture.level, np.nan
    )
    if np.isnan(level).all():
        raise InputError("No bin of the spectrogram is left. Mark less of it as missing.")
    maps: dict[str, np.ndarray] = {}
    parts, reports = pieces.spans(level.shape[1], _PIECE_FRAMES, _OVERLAP_FRAMES), []
    with bar("decomposing", len(parts), progress) as advance:
        for span in parts:
            found, report = _piece(
                model, level[:, span.start : span.end], picture.frequencies[1], corrections
            )
            for name, values in found.items():
                whole = maps.setdefault(name, np.empty((*values.shape[:-1], level.shape[1]), np.float32))
                whole[..., span.start + span.rise // 2 : span.end] = values[
                    ..., span.rise // 2 : span.end - span.start
                ]
            reports.append(report)
            advance(1)
    sweeps, change = np.max(reports, axis=0)
    return Decomposition(
        **maps,
        frequencies=picture.frequencies,
        times=picture.times,
        sweeps=int(sweeps),
        change=float(change),
        _clip=clip,
    )


def check_duration(seconds: float) -> None:
    if seconds > LONGEST_SECONDS:
        raise InputError(
            f"The recording lasts {seconds:.0f} s, and decompose takes up to {LONGEST_SECONDS:.0f} s. Cut it."
        )


def _marked(missing: Any, hz: np.ndarray, times: np.ndarray) -> Bool[np.ndarray, "frequency frames"]:
    marked, given = np.zeros((len(hz), len(times)), bool), np.asarray([] if missing is None else missing)
    if given.dtype == bool and given.shape == marked.shape:
        return given
    if given.size and (given.ndim != 2 or given.shape[1] != 4 or given.dtype.kind not in "fiu"):
        raise InputError(f"missing must list (start, end, low, high), or be booleans shaped {marked.shape}.")
    for start, end, low, high in given:
        box = np.outer((low <= hz) & (hz <= high), (start <= times) & (times <= end))
        if not box.any():
            raise InputError(
                f"No bin lies from {start:g} to {end:g} s and from {low:g} to {high:g} Hz. Widen that box."
            )
        marked |= box
    return marked


def _piece(
    model: Deformation, level: Plane, step_hz: float, corrections: bool
) -> tuple[dict[str, np.ndarray], tuple[int, float]]:
    # Mirrored out to a standard length, so that compiled code can be reused
    level = np.pad(level, ((0, 0), (0, pieces.standard(max(32, level.shape[1])) - level.shape[1])), "reflect")
    sd, observed, posterior = np.zeros_like(level), np.isfinite(level), None
    if not observed.all():
        single = replace(model, layers=1, initial_states=0)
        posterior = fit(single, level, "bp")
        kernels = posterior.marginals["harmonic_kernel"] @ model.field.kernels
        level, sd = fill_holes(level, observed, kernels, LARGEST_ERROR_DB if corrections else np.inf)
    if posterior is None or posterior.model != model:
        posterior = fit(model, level, "bp")

    def from_start(values: np.ndarray, first: float = 0.0) -> np.ndarray:
        return np.insert(values, 0, first, axis=-1)

    beliefs = posterior.marginals["harmonic_kernel"]
    formants = np.zeros_like(level)
    formant_shift = np.zeros_like(level)
    if model.layers == 2:
        picture = model.analyse(level)
        formants = picture.envelope + picture.cosines @ posterior.estimate["formant_offsets"]
        formant_shift = from_start(
            posterior.marginals["formant_kernel"] @ FORMANTS.shifts.astype(beliefs.dtype)
        )
    tracking = posterior.marginals["state"][:, 0] if model.initial_states else np.ones(beliefs.shape[1])
    maps = {
        "level": level,
        "level_sd": sd,
        "harmonics": level - formants,
        "formants": formants,
        "shift": step_hz * from_start(beliefs @ model.field.shifts.astype(beliefs.dtype)),
        "formant_shift": step_hz * formant_shift,
        "transformation": step_hz * from_start(model.field.shifts[beliefs.argmax(axis=2)]),
        "entropy": from_start(entr(beliefs).sum(axis=2) / np.log(2), np.log2(beliefs.shape[2])),
        "tracking": from_start(tracking),
    }
    return maps, (posterior.stats["sweeps"].item(), posterior.stats["change"].item())
