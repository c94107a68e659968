"""The features of Giannoulis, Klapuri and Plumbley: a note's partials, pooled into third-octave bands."""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import scipy.fft
from jaxtyping import Bool, Float
from scipy.ndimage import uniform_filter1d

from ...audio import Clip, InputError
from ...audio.pitch import hertz, note_name

BANDS, FRAMES = 15, 12
WINDOW_SECONDS, SPAN_SECONDS, TOP_HZ = 0.093, 1.4, 10_000.0
SMOOTH_DB = ORACLE_DB = 3.0
CENTRES = np.array(
    list(accumulate(range(BANDS - 1), lambda at, _: max(at * 2 ** (1 / 3), at + 1), initial=1.0))
)
"""In multiples of the pitch."""
_HARMONICS = np.arange(1, 53)
_POOLING = np.cos(np.pi / 2 * np.minimum(3 * abs(np.log2(CENTRES[:, None] / _HARMONICS)), 1)) ** 2  # eq. 5
_OCTAVES = np.log2(_HARMONICS / _HARMONICS[:, None])
_SMOOTHING = np.where(abs(_OCTAVES) <= 0.5, 0.54 + 0.46 * np.cos(2 * np.pi * _OCTAVES), 0)
_CENTS, _SHORTEST_SECONDS, _SILENT = 15, 0.04, 1e-6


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
        dynamics: How the note's level falls and how it begins, or NaN where the clip cannot tell.
    """

    pitch: Float[np.ndarray, "notes"]
    levels: Float[np.ndarray, "notes frames bands"]
    present: Bool[np.ndarray, "notes frames bands"]
    excess: Float[np.ndarray, "notes frames bands"]
    cues: Float[np.ndarray, "notes frames bands cues"]
    dynamics: Float[np.ndarray, "notes 2"]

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


def onset(clip: Clip) -> int:
    """The first sample within 40 dB of the loudest moment."""
    if not np.ptp(clip.samples):
        raise InputError(f"{clip.name or 'The recording'} is silent, so it holds no notes. Use another part.")
    energy = uniform_filter1d((clip.samples - np.median(clip.samples[::7])) ** 2, max(1, clip.rate // 500))
    return int(np.argmax(energy > 1e-4 * energy.max()))


def spectra(clip: Clip, like: Spectra | None = None) -> Spectra:
    """Of a mono clip, from its onset; or in the same frames as `like`."""
    size = scipy.fft.next_fast_len(round(WINDOW_SECONDS * clip.rate), real=True)
    first = onset(clip) if like is None else like.starts[0]
    samples = clip.samples[first : first + round(SPAN_SECONDS * clip.rate)]
    if len(samples) < _SHORTEST_SECONDS * clip.rate:
        raise InputError(
            f"The sound lasts {len(samples) / clip.rate:.3f} s. At least {_SHORTEST_SECONDS} s is needed."
        )
    samples = np.pad(samples - samples.mean(), (0, max(0, size - len(samples))))
    starts = np.linspace(0, len(samples) - size, FRAMES).astype(int)
    frames = (np.lib.stride_tricks.sliding_window_view(samples, size)[starts] * np.hanning(size)).astype(
        np.float32
    )
    power = np.abs(scipy.fft.rfft(frames, 2 * size)).astype(float) ** 2
    rising = first > 0 or samples[: clip.rate // 500].std() < 0.5 * samples[:size].std()
    return Spectra(
        power,
        clip.rate / (2 * size),
        min(TOP_HZ, 0.45 * clip.rate),
        first + starts,
        starts / clip.rate,
        bool(rising),
    )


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


def measure_notes(found: Spectra, pitches: Sequence[float]) -> Notes:
    for pitch in pitches:
        if hertz(pitch) >= found.top_hz:
            nyquist = found.step_hz * (found.power.shape[1] - 1)
            raise InputError(
                f"The pitch {pitch:g} ({note_name(pitch)}, {hertz(pitch):.0f} Hz) is above the {found.top_hz:.0f} Hz "
                f"that can be analysed with a Nyquist frequency of {nyquist:.0f} Hz. Check the pitch and the rate."
            )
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
    course = 10 * np.log10(np.sum(power * (1 - 0.99 * shares[0]), axis=2) + tiny[..., 0])
    return Notes(
        np.array(pitches, float),
        levels,
        present,
        excess,
        np.stack(cues, axis=3),
        _dynamics(course, found, loud),
    )


def _dynamics(
    course: Float[np.ndarray, "notes frames"], found: Spectra, loud: np.ndarray
) -> Float[np.ndarray, "notes 2"]:
    """The slope of the level after the first frame, and the first frame against the next 0.35 s, both compressed."""
    later, dynamics = loud & (found.times > 0.06), np.full((len(course), 2), np.nan)
    if later.sum() > 2 and np.ptp(found.times[later]) > 0.3:
        dynamics[:, 0] = np.arcsinh(np.polyfit(found.times[later], course[:, later].T, 1)[0] / 5)
    if found.from_onset and (early := later & (found.times < 0.4)).any() and found.times[-1] > 0.2:
        dynamics[:, 1] = np.arcsinh((course[:, 0] - course[:, early].mean(axis=1)) / 3)
    return dynamics
