"""A mono recording as a power spectrogram, and the way back to sound.

Short gaps are filled roughly, by autoregression, before the STFT. The temporal models drop a frame that lacks more
than 30% of its window's energy, and their prior carries the activations across. `ISNMF` has no such prior, and
would take the frame for silence. So it averages the frame's log-likelihood over the missing samples, whose power it
expects to be like that of the frames nearby.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import Array
from jaxtyping import Bool, Complex, Float

from ...audio import STFT, Clip, InputError, stft
from ...audio.autoregression import interpolate
from ...audio.spectrum import frames as cut_frames
from .background import Background
from .recording import FLOOR_DB, PRIOR_LEVEL_DB, constant, measure, mono_clip, prior_size

HOP_SECONDS = 0.016
FLOOR = 10 ** (FLOOR_DB / 10)
_MOST_MISSING = 0.3  # of a window's energy; a frame that lacks more is dropped


@dataclass(frozen=True, eq=False)
class Frames:
    """The STFT of a recording less its offset. Variances are in units of `level`, the clean signal's."""

    transform: STFT
    observed: Bool[np.ndarray, "frames"]
    offset: float
    level: float
    background: Background | None = None  # for the models that infer their noise
    gap_variance: Float[np.ndarray, "frequency frames"] | float = 0.0  # see `averaged_over_gaps`

    @classmethod
    def of(cls, clip: Clip, overlap: int = 2) -> Self:
        """Of a mono clip, in windows of so many hops. Frames that lie on gaps are not observed."""
        offset, level_db = measure(clip)
        frames = cls(*framed(clip, offset, overlap), offset, 10 ** (level_db / 10))
        if not frames.observed.any():
            raise InputError("Every frame of the spectrogram has too many missing samples. Use a SubbandSum.")
        return frames

    @cached_property
    def power(self) -> Float[np.ndarray, "frequency frames"]:
        return np.abs(self.transform.values) ** 2 / self.level + self.gap_variance + FLOOR

    @property
    def level_db(self) -> Float[Array, ""]:
        return constant(10 * np.log10(self.level))

    @property
    def weight(self) -> float:
        """Overlapping frames hold each sample several times, so each counts for only this much."""
        return self.transform.hop / len(self.transform.window)

    @property
    def frame_rate(self) -> float:
        return self.transform.rate / self.transform.hop

    def cut(self, part: slice | np.ndarray, size: int) -> "Frames":
        """Some frames, followed by unobserved ones up to this size."""

        def cut(values: np.ndarray) -> np.ndarray:
            kept = values[..., part]
            return np.pad(kept, [(0, 0)] * (kept.ndim - 1) + [(0, size - kept.shape[-1])])

        transform = replace(self.transform, values=cut(self.transform.values))
        background = self.background and self.background._replace(presence=cut(self.background.presence))
        return replace(self, transform=transform, observed=cut(self.observed), background=background)


class Scene(NamedTuple):
    """A program's data. Variances are in units of `frames.level`. A prior draw has no clip and no power."""

    clip: Clip | None
    frames: Frames
    power: Float[np.ndarray, "frequency frames"] | None
    noise: Float[np.ndarray, "#frequency"] | None  # known or guessed; one number if white

    @property
    def size(self) -> tuple[int, int]:
        """Frequencies and frames."""
        return self.frames.transform.values.shape  # type: ignore[return-value]


def frames_of(clip: Any, rate: int | None = None, length: int | None = None) -> Frames:
    """The spectrogram of a mono clip, for a program that observes a `Spectrogram`.

    Its `power` is shaped `(frequency, frame)`, in units of the clip's variance. Windows last 32 ms and are
    16 ms apart. Gaps and hidden blocks are filled roughly, and the power allows for that fill's error.
    With no clip, they are the empty frames of a prior draw of this `rate` and `length`.

    >>> from audiobayes.audio import example
    >>> frames_of(example("speech").cut(0, 1)).power.shape
    (257, 64)
    """
    if clip is None:
        rate, length = prior_size(rate, length)
        return Frames(*framed(Clip(np.zeros(length), rate), 0.0, 2), 0.0, 10 ** (PRIOR_LEVEL_DB / 10))
    clip = mono_clip(clip, rate)
    frames = Frames.of(clip)
    return frames if frames.observed.all() else averaged_over_gaps(frames, clip.mask)


@lru_cache(maxsize=2)  # a program runs several times on one clip
def framed(clip: Clip, offset: float, overlap: int) -> tuple[STFT, Bool[np.ndarray, "frames"]]:
    """The STFT in Hann windows of `overlap` hops, with short gaps filled roughly, and which frames to trust."""
    samples = interpolate(clip.samples - offset, clip.mask, clip.rate)
    hop = scipy.fft.next_fast_len(max(2, round(HOP_SECONDS * clip.rate)), real=False)
    transform = stft(Clip(samples, clip.rate), overlap * hop, hop)
    if clip.mask.all():
        return transform, np.ones(transform.values.shape[-1], bool)
    return transform, _missing_share(clip.mask, transform) <= _MOST_MISSING


def averaged_over_gaps(frames: Frames, mask: Bool[np.ndarray, "time"]) -> Frames:
    """Every frame, with the power that it is expected to have. This is for priors that do not join frames.

    Such a prior would take a dropped frame for silence. The Itakura-Saito likelihood is linear in the power, so
    its average over the missing samples needs only their expected power: that of the rough fill, and the variance
    round it. The missing share of a frame is taken to be like the frames nearby, as far as the fill falls short
    of them. The deeper that a frame lies in a gap, the more frames count as nearby.
    """
    missing, trusted = _missing_share(mask, frames.transform), np.flatnonzero(frames.observed)
    variance = np.zeros_like(frames.power)
    for frame in np.flatnonzero(~frames.observed):
        depth = np.abs(trusted - frame).min()
        near = trusted[np.abs(trusted - frame) <= 4 * depth]
        nearby = np.average(
            frames.power[:, near], axis=1, weights=np.exp(-(((near - frame) / depth) ** 2) / 2)
        )
        variance[:, frame] = missing[frame] * np.maximum(nearby - frames.power[:, frame], 0)
    return replace(frames, observed=np.ones_like(frames.observed), gap_variance=variance)


def _missing_share(mask: Bool[np.ndarray, "time"], transform: STFT) -> Float[np.ndarray, "frames"]:
    """Of the energy of each frame's window."""
    return cut_frames(1.0 - mask, len(transform.window), transform.hop) @ transform.window**2


def synthesise(
    values: Complex[Array, "*lead frequency frames"], transform: STFT
) -> Float[Array, "*lead time"]:
    """Window and overlap independent frames, keeping their variance."""
    window, hop, count = transform.window, transform.hop, values.shape[-1]
    pieces = jnp.fft.irfft(values.mT, len(window), norm="ortho") * window
    places = hop * np.arange(count)[:, None] + np.arange(len(window))
    kept = slice(len(window) - hop, len(window) - hop + transform.length)
    energy = np.bincount(places.ravel(), np.tile(window**2, count))
    return jnp.zeros((*values.shape[:-2], len(energy))).at[..., places].add(pieces)[..., kept] / np.sqrt(
        energy[kept]
    )


def between_frames(values: Float[Array, "bands frames"], frames: Frames) -> Float[Array, "bands time"]:
    """Straight lines between the frames' centres."""
    hop, size, length = frames.transform.hop, len(frames.transform.window), frames.transform.length
    padded = jnp.pad(values, ((0, 0), (1, 1)), mode="edge")
    lines = padded[:, :-1, None] + jnp.diff(padded)[:, :, None] * (np.arange(hop) / hop)
    return lines.reshape(len(values), -1)[:, size // 2 : size // 2 + length]
