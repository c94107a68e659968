"""The interaural level and phase differences of a binaural recording: Deleforge and Horaud, section 2."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
from jaxtyping import Bool, Float, Int
from scipy.ndimage import median_filter

from ...audio import STFT, Clip, InputError, resample, stft
from ...audio.clip import runs
from ...audio.spectrum import frames
from .multichannel import Layout, centred_stft
from .recording import mixture_clip

WINDOW_SECONDS = 0.064
DECIBELS = 10 / np.log(10)
_MISSING, _FEWEST_WHOLE = 0.02, 4  # a frame is dropped if so much of its window's energy is on hidden samples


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

    >>> from audiobayes.audio import HRTF, example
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
    if not clip.mask.all():
        whole = frames(1.0 - clip.mask, len(transform.window), transform.hop) @ transform.window**2 < _MISSING
        scored = _nearest(transform, runs(~clip.mask).mean(axis=1))
        whole[scored] = False
        if whole.sum() < _FEWEST_WHOLE:
            raise InputError("Nearly every frame holds a hidden block. Hide fewer and longer ones.")
        significant &= whole
    return Cues(
        DECIBELS * np.log(power[1] / power[0]),
        np.angle(right * left.conj()),
        significant,
        clearance,
        transform,
    )


def cues_at(
    clip: Clip, samples: Float[np.ndarray, "points"], silence: Clip | None
) -> tuple[Float[np.ndarray, "2 frequency points"], Bool[np.ndarray, "frequency points"]]:
    """Level and phase differences in the frames nearest to these samples, and which are significant."""
    found = interaural_cues(clip, silence)
    nearest = _nearest(found.transform, samples)
    return np.stack([found.level, found.phase])[..., nearest], found.significant[:, nearest]


def _nearest(transform: STFT, samples: Float[np.ndarray, "points"]) -> Int[np.ndarray, "points"]:
    places = np.round((samples + len(transform.window) / 2) / transform.hop).astype(int) - 1
    return np.clip(places, 0, transform.values.shape[-1] - 1)


def binaural_stft(clip: Clip, overlap: int) -> STFT:
    if mixture_clip(clip, hiding=True).channels != 2:
        raise InputError(
            f"{clip.name or 'The recording'} has {clip.channels} channels. Give the left and right ears alone."
        )
    hop = scipy.fft.next_fast_len(max(1, round(WINDOW_SECONDS * clip.rate / overlap)), real=True)
    return centred_stft(clip, overlap * hop, hop, "hann")


def wrap(angle: Any) -> Any:
    """Into [−π, π]: the paper's Δ."""
    return angle - 2 * np.pi * (angle / (2 * np.pi)).round()


@dataclass(frozen=True, eq=False)
class Ears:
    """A recording and the map, at the frequencies that both have. For prior draws, `cues` is None.

    Attributes:
        table: The map's level, phase and their variances.
        typical: The variances of level and phase that the priors centre on.
    """

    cues: Float[np.ndarray, "2 frequency frames"] | None
    significant: Bool[np.ndarray, "frequency frames"]
    clearance: Float[np.ndarray, "frequency frames"]
    table: Float[np.ndarray, "4 positions frequency"]
    typical: Float[np.ndarray, "2 frequency"]
    position_prior: Float[np.ndarray, "sources positions"]
    layout: Layout
