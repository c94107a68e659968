"""All that the recogniser observes of the notes in one stretch of sound.

A. Klapuri. "Multiple Fundamental Frequency Estimation by Summing Harmonic Amplitudes". International Conference on
Music Information Retrieval (ISMIR), 2006.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ....audio import Clip
from ....audio.pitch import hertz
from . import harmonic_bands, sounding, traits

HOP_SECONDS = 0.03
_LOUD_DB, _PARTIALS = 15.0, 24


class Heard(NamedTuple):
    """Each note's measurements, averaged over the frames within 15 dB of its loudest.

    Attributes:
        pitch: The MIDI number as it is tuned.
        sounding: The chance that the pitch sounds, from how far its partials stand out.
        levels, present, excess, cues: As in `harmonic_bands.Notes`.
        traits: Those of `traits.TRAITS`, or NaN where the sound cannot tell.
    """

    pitch: Float[np.ndarray, "notes"]
    sounding: Float[np.ndarray, "notes"]
    levels: Float[np.ndarray, "notes bands"]
    present: Bool[np.ndarray, "notes bands"]
    excess: Float[np.ndarray, "notes bands"]
    cues: Float[np.ndarray, "notes bands cues"]
    traits: Float[np.ndarray, "notes traits"]

    @staticmethod
    def join(parts: Sequence["Heard"]) -> "Heard":
        return Heard(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def relative_levels(self) -> Float[np.ndarray, "notes bands"]:
        return self.levels - self.levels.max(axis=1, keepdims=True)

    def take(self, notes: Sequence[int] | np.ndarray) -> "Heard":
        return Heard(*(one[np.asarray(notes, int)] for one in self))


def hear(clip: Clip, pitches: Sequence[float] | np.ndarray) -> Heard:
    """Of a mono clip that begins with its notes. A pitch that does not sound obscures no other."""
    return hear_with_parts(clip, pitches, [])[0]


def hear_with_parts(
    clip: Clip, pitches: Sequence[float] | np.ndarray, parts: Sequence[Clip]
) -> tuple[Heard, Float[np.ndarray, "parts bands"]]:
    """Also the levels that each note has on its own, given its part of the clip. With parts, every pitch sounds."""
    found = harmonic_bands.spectra(clip, start=0, hop_seconds=HOP_SECONDS)
    harmonic_bands.check_pitches(found, pitches)
    peaks = sounding.peaks(clip.cut(0, min(clip.duration, harmonic_bands.SPAN_SECONDS)))
    exact = sounding.tuned(peaks, pitches)
    found = found._replace(top_hz=max(harmonic_bands.bandwidth(found), hertz(exact.max()) + 1))
    chances = np.ones(len(parts)) if parts else sounding.chance(peaks, exact)
    playing = np.flatnonzero(chances >= 0.5).tolist()
    together = harmonic_bands.measure_notes(found, exact[playing]) if playing else None
    rows, alone = [], []
    for note, pitch in enumerate(exact):
        if together and note in playing:
            notes, at = together, playing.index(note)
        else:
            notes, at = harmonic_bands.measure_notes(found, exact[[*playing, note]]), -1
        free = sounding.free_partials(notes.pitch, _PARTIALS)[at]
        tracks = traits.track(found, pitch, free)
        loud = tracks.course > -_LOUD_DB
        levels, excess, cues = (
            one[at, loud].mean(axis=0) for one in (notes.levels, notes.excess, notes.cues)
        )
        fine = *traits.intonation(found, tracks), traits.raggedness(found, pitch, free, loud)
        rows.append(
            (levels, notes.present[at].any(axis=0), excess, cues, [traits.attack(found, tracks), *fine])
        )
        if parts:
            own = harmonic_bands.band_levels(harmonic_bands.spectra(parts[note], found), pitch)
            alone.append(own[loud].mean(axis=0))
    return Heard(exact, chances, *map(np.array, zip(*rows, strict=True))), np.array(alone)
