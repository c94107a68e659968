"""A recording: its samples, its rate, and which samples were observed."""

import base64
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import soxr
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from . import limits
from .encoding import SPEAKERS, Format, encode
from .errors import InputError, whole_number

_NONE = np.empty((0, 2), int)
_CANCELLED = 0.25  # of the power that the channels' average would have with the best polarities


@dataclass(frozen=True, eq=False, init=False)
class Clip:
    """Samples and their rate. Immutable; time is the last axis and full scale is ±1.

    Args:
        samples: `(time,)`, `(channels, time)`, or `(time, channels)` if that is unambiguous.
            Integers of 8, 16 and 32 bits are scaled by their type.
        rate: Samples a second.
        mask: `(time,)`, true where a sample was observed. Samples in gaps are set to zero.
        hidden: `(blocks, 2)`, the start and end of masked stretches whose true samples are kept
            for scoring. `evaluation.hide_blocks` sets it.
        name: A label for reports.
        layout: The loudspeaker of each channel, such as `("FL", "FR", "FC", "LFE")`, if a surround file named
            them. `save` writes it. It is dropped if the samples have another number of channels.

    >>> Clip(np.zeros(8000), 16000).with_gaps([(0.1, 0.11)])
    Clip(0.500 s, 16000 Hz, mono, 160 samples missing)
    """

    samples: Float[np.ndarray, "*channels time"]
    rate: int
    mask: Bool[np.ndarray, "time"] = field(repr=False)
    hidden: Int[np.ndarray, "blocks 2"] = field(repr=False)
    name: str
    layout: tuple[str, ...]

    def __init__(
        self,
        samples: ArrayLike,
        rate: float,
        mask: ArrayLike | None = None,
        hidden: ArrayLike = (),
        name: str = "",
        layout: Iterable[str] = (),
    ) -> None:
        rate = whole_number("rate", int(rate) if isinstance(rate, float) and rate.is_integer() else rate)
        limits.at_most("samples a second", rate, limits.RATE, "Give the rate in Hz.")
        values = to_float(_time_last(np.asarray(samples)))
        observed = _checked_mask(mask, values.shape[-1])
        blocks = np.array(hidden, dtype=np.int64).reshape(-1, 2)
        known = observed.copy()
        for start, end in blocks:
            if not 0 <= start < end <= len(known):
                raise InputError(f"The hidden block {start}:{end} is outside the {len(known)} samples.")
            observed[start:end], known[start:end] = False, True
        values[..., ~known] = 0.0
        check_finite(values, rate)
        for array in (values, observed, blocks):
            array.flags.writeable = False
        self.__dict__.update(samples=values, rate=rate, mask=observed, hidden=blocks, name=name)
        self.__dict__.update(layout=_checked_layout(tuple(layout), self.channels))

    def __len__(self) -> int:
        return self.samples.shape[-1]

    def __repr__(self) -> str:
        layout = " ".join(self.layout) or ("mono" if self.channels == 1 else f"{self.channels} channels")
        missing = "" if self.mask.all() else f", {np.count_nonzero(~self.mask)} samples missing"
        return f"Clip({self.duration:.3f} s, {self.rate} Hz, {layout}{missing})"

    def _repr_html_(self) -> str:
        return f"<div><code>{self!r}</code></div>{player(self)}"

    @property
    def channels(self) -> int:
        return 1 if self.samples.ndim == 1 else len(self.samples)

    @property
    def duration(self) -> float:
        """Length in seconds."""
        return len(self) / self.rate

    @property
    def times(self) -> Float[np.ndarray, "time"]:
        """The time of each sample in seconds."""
        return np.arange(len(self)) / self.rate

    def mono(self) -> "Clip":
        """The average of the channels. If that would cancel the sound, inverted channels are first turned over."""
        if self.channels == 1:
            return self
        covariance = np.cov(self.samples, bias=True)
        common = np.linalg.eigh(covariance)[1][:, -1]
        signs = np.where(common * common[np.argmax(np.abs(common) > 0.1)] < 0, -1.0, 1.0)
        cancels = covariance.sum() < _CANCELLED * signs @ covariance @ signs
        return replace(
            self, samples=(signs[:, None] * self.samples if cancels else self.samples).mean(axis=0)
        )

    def cut(self, start: float = 0.0, end: float | None = None) -> "Clip":
        """The part from `start` to `end` seconds. An `end` past the clip's end means its end."""
        end = self.duration if end is None else min(end, self.duration)
        if not 0 <= start < end or round(start * self.rate) == round(end * self.rate):
            raise InputError(f"Cannot cut {start:g} s to {end:g} s from a clip of {self.duration:g} s.")
        part = slice(round(start * self.rate), round(end * self.rate))
        return replace(self, samples=self.samples[..., part], mask=self.mask[part], hidden=_NONE)

    def revealed(self) -> "Clip":
        """The clip with its hidden blocks observed again."""
        mask = self.mask.copy()
        for start, end in self.hidden:
            mask[start:end] = True
        return replace(self, mask=mask, hidden=_NONE)

    def with_gaps(self, gaps: Iterable[tuple[float, float]]) -> "Clip":
        """Mark stretches as missing. Each is (start, end) in seconds; order and overlap do not matter."""
        return replace(self, mask=self.mask & gap_mask(gaps, len(self), self.rate), hidden=_NONE)


def check_finite(samples: Float[np.ndarray, "*channels time"], rate: int, start: int = 0) -> None:
    """`start` is the place of these samples in their recording."""
    if not np.isfinite(samples).all():
        first = start + int(np.argmin(np.isfinite(np.atleast_2d(samples)).all(axis=0)))
        raise InputError(
            f"Sample {first} (at {first / rate:.4f} s) is NaN or infinite. To treat such samples "
            "as gaps, list them in --gaps, or use Clip(samples, rate, mask=numpy.isfinite(samples))."
        )


def gap_mask(gaps: Iterable[tuple[float, float]], length: int, rate: int) -> Bool[np.ndarray, "time"]:
    """False within the gaps, which are in seconds."""
    mask, duration = np.ones(length, bool), length / rate
    for start, end in gap_pairs(gaps):
        if not start <= end:
            raise InputError(f"The gap from {start:g} s to {end:g} s ends before it starts.")
        # A label that was dragged to the clip's end may be rounded to just past it.
        if not (start >= 0 and start < duration and end <= duration + 0.001):
            raise InputError(
                f"The gap from {start:g} s to {end:g} s is outside the clip, which lasts "
                f"{duration:g} s. Give gaps in seconds."
            )
        if round(start * rate) == round(end * rate):
            warnings.warn(
                f"The gap at {start:g} s is shorter than a sample, and marks nothing.", stacklevel=3
            )
        mask[round(start * rate) : round(end * rate)] = False
    return mask


def gap_pairs(gaps: Any) -> Float[np.ndarray, "gaps 2"]:
    """One pair alone is one gap."""
    try:
        pairs = np.array(gaps if hasattr(gaps, "__array__") else list(gaps), float)
    except (TypeError, ValueError):
        pairs = np.zeros(1)
    if isinstance(gaps, str) or (pairs.size and (pairs.ndim > 2 or pairs.shape[-1:] != (2,))):
        raise InputError(
            "Gaps must be pairs of start and end in seconds, as in [(1.0, 1.02), (2.0, 2.05)]. "
            "Read a label file with read_gaps."
        )
    return pairs.reshape(-1, 2)


def resample(clip: Clip, rate: int) -> Clip:
    """Change the rate. Content above half the new rate is removed, and gaps keep their times.

    >>> resample(Clip(np.zeros(44100), 44100), 16000)
    Clip(1.000 s, 16000 Hz, mono)
    """
    rate = whole_number("rate", rate)
    limits.at_most("samples a second", rate, limits.RATE, "Give the rate in Hz.")
    if rate == clip.rate:
        return clip
    length = max(1, round(len(clip) * rate / clip.rate))
    # The resampler takes the outside as zero, so an offset left in would ring at both ends.
    offset = clip.samples[..., clip.mask].mean(axis=-1, keepdims=True) if clip.mask.any() else 0.0
    padding = [(0, 0)] * (clip.samples.ndim - 1) + [(0, clip.rate // rate + 2)]
    centred = np.pad((clip.samples - offset) * clip.mask, padding)
    samples = soxr.resample(centred.T, clip.rate, rate, quality="VHQ").T[..., :length] + offset
    mask = np.ones(length, dtype=bool)
    for start, end in runs(~clip.mask) * rate / clip.rate:
        mask[int(start) : int(np.ceil(end))] = False
    return replace(clip, samples=samples, rate=rate, mask=mask, hidden=_NONE)


def runs(flags: Bool[np.ndarray, "time"]) -> Int[np.ndarray, "runs 2"]:
    """The start and end of each run of true values."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def _time_last(samples: np.ndarray) -> np.ndarray:
    if samples.ndim not in (1, 2) or samples.size == 0:
        raise InputError(f"Audio must be shaped (time,) or (channels, time), not {samples.shape}.")
    if samples.ndim == 1 or 1 in samples.shape:
        return samples.reshape(-1)
    rows, columns = samples.shape
    if rows <= limits.CHANNELS and rows <= columns:
        return samples
    if columns <= limits.CHANNELS < rows:
        return samples.T
    raise InputError(
        f"Cannot tell time from channels in an array shaped {samples.shape}. Give (channels, time) "
        f"with at most {limits.CHANNELS} channels; transpose it if time comes first."
    )


def to_float(samples: np.ndarray) -> np.ndarray:
    kind, bits = samples.dtype.kind, 8 * samples.dtype.itemsize
    if kind == "f":
        return np.array(samples, dtype=np.float64, order="C")
    # 64-bit integers are what a Python list becomes: they say nothing about full scale.
    if kind not in "iu" or bits > 32:
        raise InputError(
            f"Samples must be floats, or integers of 8 to 32 bits, not {samples.dtype}. "
            "Convert them to floats with full scale at ±1."
        )
    return np.ascontiguousarray(samples / 2.0 ** (bits - 1) - (kind == "u"))


def _checked_mask(mask: ArrayLike | None, length: int) -> Bool[np.ndarray, "time"]:
    observed = np.ones(length, dtype=bool) if mask is None else np.array(mask)
    if observed.shape != (length,) or observed.dtype != bool:
        raise InputError(
            f"The mask must hold {length} booleans, true where a sample was observed, "
            f"not {observed.dtype} shaped {observed.shape}."
        )
    return observed


def _checked_layout(layout: tuple[str, ...], channels: int) -> tuple[str, ...]:
    if len(set(layout) & set(SPEAKERS)) < len(layout):
        raise InputError(f"A layout names each channel once, from {', '.join(SPEAKERS)}; not {layout}.")
    return layout if len(layout) == channels else ()


def player(clip: Clip) -> str:
    """An HTML audio element that holds the clip, turned down if it would clip."""
    samples = clip.samples * clip.mask
    content = encode(samples / max(1.0, np.abs(samples).max()), clip.rate, Format("WAV", "PCM_16"))
    return f'<audio controls src="data:audio/wav;base64,{base64.b64encode(content).decode()}"></audio>'
