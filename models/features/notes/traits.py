"""What tells instruments apart beside their bands' levels: a note's course in time, and its fine structure."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ....audio.pitch import hertz
from .harmonic_bands import Spectra, partials

TRAITS = ("attack", "wobble", "stretch", "raggedness")
"""Each is compressed to a scale on which its spread is much the same for every instrument."""
_TRACKED, _HELD_DB, _SETTLED_SECONDS = 12, 20.0, 0.06


class Tracks(NamedTuple):
    """A note's lowest partials, frame by frame. `free` is near zero for one that another note shares."""

    power: Float[np.ndarray, "frames harmonics"]
    cents: Float[np.ndarray, "frames harmonics"]
    free: Float[np.ndarray, "harmonics"]

    @property
    def course(self) -> Float[np.ndarray, "frames"]:
        """The level of the free partials, in dB below its highest."""
        level = 10 * np.log10(self.power @ self.free**2)
        return level - level.max()


def track(found: Spectra, pitch: float, free: Float[np.ndarray, "harmonics"]) -> Tracks:
    """The highest peak within 2% of each partial, placed by a parabola through its top."""
    hz = hertz(pitch) * np.arange(1, _TRACKED + 1)
    places = hz[hz < found.top_hz] / found.step_hz
    reach = np.maximum(0.02 * places, 1).astype(int)[:, None]
    bins = places.round().astype(int)[:, None] + np.clip(
        np.arange(-reach.max(), reach.max() + 1), -reach, reach
    )
    peaks = bins[np.arange(len(places)), found.power[:, bins].argmax(axis=2)]
    tiny = 1e-12 * found.power.max()
    below, top, above = (np.log(np.take_along_axis(found.power, peaks + by, 1) + tiny) for by in (-1, 0, 1))
    shift = np.clip((below - above) / np.minimum(2 * (below - 2 * top + above), -1e-6), -1, 1)
    return Tracks(np.exp(top), 1200 * np.log2((peaks + shift) / places), free[: len(places)])


def attack(found: Spectra, tracks: Tracks) -> float:
    """The level of the first frame against the next 0.3 s: high for a struck note, and low for one that swells.

    How the level goes on from there is left out. It tells more of the player and the room than of the instrument.
    """
    course, early = tracks.course, (found.times > 0.05) & (found.times < 0.35)
    if not found.from_onset or early.sum() < 4:
        return np.nan
    return float(np.arcsinh((course[0] - np.maximum(course[early], -_HELD_DB).mean()) / 3))


def intonation(found: Spectra, tracks: Tracks) -> Float[np.ndarray, "2"]:
    """How far the pitch moves in two frames, as in vibrato, and how sharp upper partials are, as a piano's."""
    loud = tracks.course > -_HELD_DB
    cents = tracks.cents[loud & (found.times > _SETTLED_SECONDS)]
    if len(cents) < 5:
        return np.full(2, np.nan)
    numbers, weights = (
        np.arange(1, cents.shape[1] + 1),
        tracks.free**2 * tracks.power[loud].mean(axis=0) ** 0.5,
    )
    moves = np.median(abs(cents[2:] - cents[:-2]), axis=0)
    order = np.argsort(moves)
    total = np.cumsum((weights * numbers)[order])
    wobble = np.log(0.3 + moves[order[np.searchsorted(total, total[-1] / 2)]])
    if len(numbers) < 2:
        return np.array([wobble, np.nan])
    sharpening = np.polyfit(np.log2(numbers), np.median(cents, axis=0), 1, w=weights**0.25)[0]
    return np.array([wobble, np.arcsinh(sharpening / 2)])


def raggedness(
    found: Spectra, pitch: float, free: Float[np.ndarray, "harmonics"], loud: Bool[np.ndarray, "frames"]
) -> float:
    """How far partials stray from the line between their neighbours, from the fourth upward."""
    power, heard = partials(found, pitch)
    levels = 10 * np.log10(power[loud, : len(free)] + 1e-14 * found.power.max()).mean(axis=0)
    usable = ((free > 0.5) & heard[: len(free)] & (levels > levels.max() - 60))[2:]
    bends = abs(np.diff(levels[2:], 2))[usable[2:] & usable[1:-1] & usable[:-2]]
    return float(np.log1p(bends.mean())) if len(bends) > 1 else np.nan
