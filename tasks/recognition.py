"""Naming the instruments in a chord, or in a recording note by note."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..audio import Clip, InputError
from ..audio.errors import one_of, whole_number
from ..audio.pitch import hertz, midi, note_name
from ..inference.kernels.timbre import chord_posterior, one_each, presence
from ..models import Chord, Instruments
from ..models.features.notes import events
from ..models.features.notes.harmonic_bands import CENTRES, SMOOTH_DB
from ..models.features.notes.traits import TRAITS
from .fits import configured, require_clip, with_progress

MASKS = ("posterior", "smoothness", "all")
_MOST_NOTES, _TOGETHER_SECONDS = 32, 0.25


@dataclass(frozen=True, eq=False)
class Recognition:
    """Notes in the order given, or by onset and then from low to high. There may be none.

    Attributes:
        pitches: MIDI numbers.
        probabilities: A row for each note and a column for each instrument. A row sums to one. As far as
            a pitch does not sound, its row says only which instruments can play it.
        present: The chance that each instrument sounds, in the chord where that is highest.
        frequencies, levels, clean: Each band's centre in Hz, its level in dB, and the chance that it is
            the note's own, averaged over frames. NaN above the band that was analysed.
        sounding: The chance that each pitch sounds at all.
        onsets: When each note begins, in seconds.
        cents: How far each note is tuned above its pitch.
    """

    pitches: Float[np.ndarray, "notes"]
    probabilities: pd.DataFrame
    present: pd.Series
    frequencies: Float[np.ndarray, "notes bands"]
    levels: Float[np.ndarray, "notes bands"]
    clean: Float[np.ndarray, "notes bands"]
    sounding: Float[np.ndarray, "notes"] = field(default_factory=lambda: np.empty(0))
    onsets: Float[np.ndarray, "notes"] = field(default_factory=lambda: np.empty(0))
    cents: Float[np.ndarray, "notes"] = field(default_factory=lambda: np.empty(0))

    def __repr__(self) -> str:
        chances = self.sounding if len(self.sounding) else np.ones(len(self.pitches))
        rows = (
            f"{note} not sounding ({1 - chance:.0%})"
            if chance < 0.5
            else f"{note} {row.idxmax()} ({row.max():.0%})"
            for (note, row), chance in zip(self.probabilities.iterrows(), chances, strict=True)
        )
        return f"Recognition({', '.join(rows) or 'no notes'})"


@with_progress
def recognize(
    clip: Clip,
    pitches: Sequence[float | str] | None = None,
    *,
    count: int | None = None,
    instruments: Instruments | None = None,
    model: Chord | None = None,
    mask: str = "posterior",
    bounded: bool = True,
    pitch_prior: bool = True,
    dynamics: bool = True,
    distinct: bool = False,
    corrections: bool = True,
) -> Recognition:
    """Which instrument plays each note, from up to 1.4 s after its onset. Channels are averaged.

    Room tone and soft taps are passed over, and noise with no notes gives no rows. A band that a codec has cut off
    counts as missing. A clip that begins in mid-note has its attack left out. A silent clip is an error, and so is
    a pitch above 10 kHz.

    Args:
        pitches: MIDI numbers or note names. Each is taken where it first sounds, and may be out of tune
            by half a semitone. By default, the whole recording is taken note by note.
        count: Estimate so many pitches, in the first chord only.
        instruments: From `train_instruments`. By default, ten of the orchestra.
        model: A `Chord` whose priors you have edited.
        mask: Which bands to trust: a "posterior" over masks, the paper's "smoothness" rule, or "all".
        bounded: Use an obscured band's level as an upper bound, and do not simply drop it.
        pitch_prior: Favour instruments whose range holds the pitch.
        dynamics: Also weigh how each note's level moves in its first 0.35 s, if the clip shows that.
        distinct: Take it that no instrument plays two notes at once.
        corrections: Allow for more variety of spectra than the training notes show. See docs/corrections.md.

    >>> from audiobayes.audio import example
    >>> recognize(example("piano")).probabilities.idxmax(axis=1).to_dict()
    {'E4': 'piano'}
    """
    one_of("mask", mask, MASKS)
    switches = {"bounded": bounded, "pitch_prior": pitch_prior, "corrections": corrections}
    off = {name: False for name, on in switches.items() if not on}
    model = configured(
        Chord() if model is None else model, Chord, "recognize", instruments=instruments, **off
    )
    clip = _one_channel(require_clip(clip))
    if pitches is not None:
        numbers = np.array([midi(pitch) for pitch in ([pitches] if np.isscalar(pitches) else pitches)])  # type: ignore[list-item]
        if not 0 < len(numbers) <= _MOST_NOTES:
            raise InputError(f"Give from 1 to {_MOST_NOTES} pitches, or none to have them estimated.")
        onsets, heard = events.given_notes(clip, numbers)
    else:
        wanted = None if count is None else min(whole_number("count", count), _MOST_NOTES)
        onsets, heard = events.first_chord(clip, wanted) if wanted else events.all_notes(clip)
        numbers = _named(heard.pitch)
    if not dynamics:
        heard.traits[:, TRAITS.index("attack")] = np.nan

    fixed = {"posterior": None, "smoothness": heard.excess <= SMOOTH_DB, "all": heard.present}[mask]
    found, names = chord_posterior(model, heard, fixed), model.known.names
    present = np.zeros(len(names))
    for together in _chords(onsets):
        playing = together[found.sounding[together] >= 0.5]
        if distinct and len(playing):
            found.if_sounding[playing] = one_each(np.log(found.if_sounding[playing] + 1e-300))
        chances = found.sounding[together, None] * found.if_sounding[together]
        present = np.maximum(present, chances.sum(axis=0) if distinct else presence(chances))
    return Recognition(
        numbers,
        pd.DataFrame(found.instrument, pd.Index(map(note_name, numbers), name="note"), names),
        pd.Series(np.minimum(present, 1), names, name="present"),
        np.outer(hertz(heard.pitch), CENTRES),
        np.where(heard.present, heard.levels, np.nan),
        np.where(heard.present, found.clean, np.nan),
        found.sounding,
        onsets,
        100 * (heard.pitch - numbers),
    )


def _one_channel(clip: Clip) -> Clip:
    """The average of the channels, or the loudest if they cancel, as with a lead wired the wrong way round."""
    channels, mono = np.atleast_2d(clip.samples), clip.mono()
    spread = channels.std(axis=1)
    return Clip(channels[spread.argmax()], clip.rate) if mono.samples.std() < 0.3 * spread.mean() else mono


def _named(pitches: Float[np.ndarray, "notes"]) -> Float[np.ndarray, "notes"]:
    """The nearest whole MIDI numbers, once the tuning that the notes share is taken out."""
    return np.round(pitches - np.angle(np.exp(2j * np.pi * pitches).sum()) / (2 * np.pi))


def _chords(onsets: Float[np.ndarray, "notes"]) -> list[np.ndarray]:
    """The notes, in groups that begin within a quarter of a second of the group's first."""
    groups, left = [], np.argsort(onsets, kind="stable")
    while len(left):
        size = np.sum(onsets[left] <= onsets[left[0]] + _TOGETHER_SECONDS)
        groups.append(left[:size])
        left = left[size:]
    return groups
