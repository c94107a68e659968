"""The features of Giannoulis, Klapuri and Plumbley: a note's partials, pooled into third-octave bands."""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import scipy.fft
from jaxtyping import Bool, Float

from ....audio import Clip, InputError
from ....audio.pitch import hertz, note_name
from .onsets import find_onsets

BANDS, FRAMES = 15, 12
WINDOW_SECONDS, SPAN_SECONDS, SHORTEST_SECONDS, TOP_HZ = 0.093, 1.4, 0.04, 10_000.0
SMOOTH_DB = ORACLE_DB = 3.0
CENTRES = np.array(
    list(accumulate(range(BANDS - 1), lambda at, _: max(at * 2 ** (1 / 3), at + 1), initial=1.0))
)
"""In multiples of the pitch."""
_HARMONICS = np.arange(1, 53)
_POOLING = np.cos(np.pi / 2 * np.minimum(3 * abs(np.log2(CENTRES[:, None] / _HARMONICS)), 1)) ** 2  # eq. 5
_OCTAVES = np.log2(_HARMONICS / _HARMONICS[:, None])
_SMOOTHING = np.where(abs(_OCTAVES) <= 0.5, 0.54 + 0.46 * np.cos(2 * np.pi * _OCTAVES), 0)
_CENTS, _SILENT = 15, 1e-6
_BLOCK_HZ, _LOWEST_CLIFF_HZ, _CLIFF_DB = 200.0, 3000.0, 18.0


class Spectra(NamedTuple):
    """Frames spread over the start of a sound. `from_onset` is false if the clip begins in mid-note."""

    power: Float[np.ndarray, "frames frequency"]
    step_hz: float
    top_hz: float
    starts: np.ndarray
    times: Float[np.ndarray, "frames"]
    from_onset: bool


class Notes(NamedTuple):
    """What is measured of each note in a mixture.

    Attributes:
        levels: The paper's y, in dB.
        present: Which bands lie below the top frequency, in frames that are not silent.
        excess: The paper's Δ: how far each band stands above the smoothed envelope, in dB.
        cues: What else hints that a band is obscured, chiefly where the other notes' partials fall.
    """

    pitch: Float[np.ndarray, "notes"]
    levels: Float[np.ndarray, "notes frames bands"]
    present: Bool[np.ndarray, "notes frames bands"]
    excess: Float[np.ndarray, "notes frames bands"]
    cues: Float[np.ndarray, "notes frames bands cues"]

    @staticmethod
    def join(parts: Sequence["Notes"]) -> "Notes":
        return Notes(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def smooth(self) -> Bool[np.ndarray, "notes frames bands"]:
        """The estimated mask (eq. 21)."""
        return self.excess <= SMOOTH_DB

    def oracle(
        self, alone: Float[np.ndarray, "notes frames bands"]
    ) -> Bool[np.ndarray, "notes frames bands"]:
        """The ideal mask, given the levels of each note on its own (eq. 22)."""
        return abs(self.levels - alone) <= ORACLE_DB


def spectra(
    clip: Clip, like: Spectra | None = None, *, start: int | None = None, hop_seconds: float | None = None
) -> Spectra:
    """Of a mono clip, from the sample `start` or else its first onset; or in the same frames as `like`.

    Without a hop, twelve frames are spread over the sound.
    """
    size = scipy.fft.next_fast_len(round(WINDOW_SECONDS * clip.rate), real=True)
    first = like.starts[0] if like else find_onsets(clip)[0] if start is None else start
    samples = clip.samples[first : first + round(SPAN_SECONDS * clip.rate)]
    if len(samples) < SHORTEST_SECONDS * clip.rate:
        raise InputError(
            f"The sound lasts {len(samples) / clip.rate:.3f} s. At least {SHORTEST_SECONDS} s is needed."
        )
    samples = np.pad(samples - samples.mean(), (0, max(0, size - len(samples))))
    if like:
        starts = like.starts - first
    elif hop_seconds:
        starts = np.arange(0, len(samples) - size + 1, hop_seconds * clip.rate).astype(int)
    else:
        starts = np.linspace(0, len(samples) - size, FRAMES).astype(int)
    frames = np.lib.stride_tricks.sliding_window_view(samples, size)[starts] * np.hanning(size)
    power = np.abs(scipy.fft.rfft(frames.astype(np.float32), 2 * size)).astype(float) ** 2 + 1e-60
    rising = first > 0 or samples[: clip.rate // 500].std() < 0.5 * samples[:size].std()
    return Spectra(
        power,
        clip.rate / (2 * size),
        min(TOP_HZ, 0.45 * clip.rate),
        first + starts,
        starts / clip.rate,
        bool(rising),
    )


def bandwidth(found: Spectra) -> float:
    """The top frequency, lowered to a cliff that a codec or an earlier, lower rate has left in the spectrum.

    Above such a cliff the partials are missing, and not faint. At the cliff even the floor between them falls.
    """
    power, width = found.power.mean(axis=0), round(_BLOCK_HZ / found.step_hz)
    count = min(len(power) // width, round(1.2 * TOP_HZ / _BLOCK_HZ))
    blocks = 10 * np.log10(np.sort(power[: count * width].reshape(count, width)))
    floor, highest = blocks[:, width // 2], blocks[:, -1]
    for edge in range(round(_LOWEST_CLIFF_HZ / _BLOCK_HZ), count - 6):
        before = np.sort(floor[edge - 5 : edge])[2]
        beyond = slice(edge + 4, None)
        falls = floor[edge] < before - 6 and floor[beyond].max() < before - _CLIFF_DB
        # A dull note's partials fade gradually, and still stand out beyond.
        sheer = highest[edge - 3 : edge + 1].max() > highest[beyond].max() + 2 * _CLIFF_DB
        if falls and highest[beyond].max() < before and (sheer or np.max((highest - floor)[beyond]) < 10):
            return min(found.top_hz, (edge - 0.5) * width * found.step_hz)
    return found.top_hz


def partials(
    found: Spectra, pitch: float
) -> tuple[Float[np.ndarray, "frames harmonics"], Bool[np.ndarray, "harmonics"]]:
    """The highest power near each multiple of the pitch, and which multiples lie below the top frequency."""
    places, heard = hertz(pitch) * _HARMONICS / found.step_hz, hertz(pitch) * _HARMONICS < found.top_hz
    reach = np.maximum(places * (2 ** (_CENTS / 1200) - 1), 0.6).astype(int)[:, None]
    bins = places.round().astype(int)[:, None] + np.clip(
        np.arange(-reach[heard].max(), reach[heard].max() + 1), -reach, reach
    )
    return found.power.take(bins, axis=1, mode="clip").max(axis=2) * heard, heard


def band_levels(found: Spectra, pitch: float) -> Float[np.ndarray, "frames bands"]:
    """Eq. 4, in dB."""
    power = partials(found, pitch)[0]
    return 10 * np.log10(power @ _POOLING.T + _floor(power, found))


def _floor(power: Float[np.ndarray, "*lead harmonics"], found: Spectra) -> Float[np.ndarray, "*lead 1"]:
    return 1e-9 * power.max(axis=-1, keepdims=True) + 1e-14 * found.power.max()


def check_pitches(found: Spectra, pitches: Sequence[float] | np.ndarray) -> None:
    for pitch in pitches:
        if hertz(pitch) >= found.top_hz:
            nyquist = found.step_hz * (found.power.shape[1] - 1)
            raise InputError(
                f"The pitch {pitch:g} ({note_name(pitch)}, {hertz(pitch):.0f} Hz) is above the {found.top_hz:.0f} Hz "
                f"that can be analysed with a Nyquist frequency of {nyquist:.0f} Hz. Check the pitch and the rate."
            )


def measure_notes(found: Spectra, pitches: Sequence[float] | np.ndarray) -> Notes:
    check_pitches(found, pitches)
    power, heard = map(np.array, zip(*(partials(found, pitch) for pitch in pitches), strict=True))
    hz, tiny = hertz(np.array(pitches, float)), _floor(power, found)

    def pooled(values: np.ndarray) -> np.ndarray:
        return values @ _POOLING.T + tiny

    def smoothed(values: np.ndarray) -> np.ndarray:
        return (
            (values * heard[:, None]) @ _SMOOTHING.T / (heard @ _SMOOTHING.T + 1e-9)[:, None] * heard[:, None]
        )

    total = pooled(power)
    excess = 10 * np.log10(total / pooled(smoothed(np.sqrt(power)) ** 2))
    between = (hz[:, None, None] * (_HARMONICS[:, None] + [-0.5, 0.5]) / found.step_hz).round().astype(int)
    floor = found.power.take(between, axis=1, mode="clip").min(axis=3).swapaxes(0, 1) * heard[:, None]

    # For each partial (note, other, harmonic): the other note's nearest partial, and how surely they collide
    own = (hz[:, None] * _HARMONICS)[:, None]
    rival = np.maximum(np.round(own / hz[:, None]), 1)
    clash = (
        np.exp(-(((own - rival * hz[:, None]) / (12 + 0.008 * own)) ** 2) / 2)
        * (1 - np.eye(len(hz)))[..., None]
    )
    envelope = np.exp(smoothed(np.log(power + tiny))) * heard[:, None]
    others = envelope[np.arange(len(hz))[:, None], :, np.minimum(rival, len(_HARMONICS)).astype(int) - 1]
    rivalry = np.sqrt(np.minimum(np.einsum("noh,noht->nth", clash, others) / (power + tiny), 1))
    shares = [
        clash.max(axis=1)[:, None],
        np.max(clash * _HARMONICS / (_HARMONICS + rival), axis=1)[:, None],
        rivalry,
    ]

    levels = 10 * np.log10(total)
    cues = [
        np.clip(excess, -10, 10) / 5,
        np.clip(np.log10(total / pooled(floor)), 0, 4),
        (levels - levels.max(axis=2, keepdims=True)) / 20,
        np.full(levels.shape, (len(hz) - 1) ** 0.5),
        *((power * share) @ _POOLING.T / total for share in shares),
    ]
    loud = found.power.sum(axis=1) > _SILENT * found.power.sum(axis=1).max()
    present = (heard @ _POOLING.T > 0.7 * _POOLING.sum(axis=1))[:, None] & loud[:, None]
    return Notes(np.array(pitches, float), levels, present, excess, np.stack(cues, axis=3))
