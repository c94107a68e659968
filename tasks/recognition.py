"""Naming the instruments in a chord."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import softmax

from ..audio import Clip, InputError
from ..audio.errors import one_of, whole_number
from ..audio.pitch import find_pitches, hertz, midi, note_name
from ..inference.kernels.timbre import missing_features
from ..models import Instruments
from ..models.features import harmonic_bands
from .fits import checked_clip

MASKS = ("posterior", "smoothness", "all")
_LONG_SECONDS, _MOST_NOTES = 5.0, 32


@dataclass(frozen=True, eq=False)
class Recognition:
    """Notes in the order given, or from low to high.

    Attributes:
        pitches: MIDI numbers.
        probabilities: A row for each note and a column for each instrument.
        present: The chance that each instrument sounds.
        frequencies, levels, clean: Each band's centre in Hz, its level in dB, and the chance that it is
            the note's own, averaged over frames. NaN above the band that was analysed.
    """

    pitches: Float[np.ndarray, "notes"]
    probabilities: pd.DataFrame
    present: pd.Series
    frequencies: Float[np.ndarray, "notes bands"]
    levels: Float[np.ndarray, "notes bands"]
    clean: Float[np.ndarray, "notes bands"]

    def __repr__(self) -> str:
        rows = (f"{note} {row.idxmax()} ({row.max():.0%})" for note, row in self.probabilities.iterrows())
        return f"Recognition({', '.join(rows)})"


def recognize(
    clip: Clip,
    pitches: Sequence[float | str] | None = None,
    *,
    count: int | None = None,
    instruments: Instruments | None = None,
    mask: str = "posterior",
    bounded: bool = True,
    pitch_prior: bool = True,
    dynamics: bool = True,
    distinct: bool = False,
    corrections: bool = True,
) -> Recognition:
    """Which instrument plays each note of one chord, from the 1.4 s after its onset. Channels are averaged.

    Args:
        pitches: MIDI numbers or note names. By default they are estimated, and `count` may say how many.
        instruments: From `train_instruments`. By default, ten of the orchestra.
        mask: Which bands to trust: a "posterior" over masks, the paper's "smoothness" rule, or "all".
        bounded: Use an obscured band's level as an upper bound, and do not simply drop it.
        pitch_prior: Favour instruments whose range holds the pitch.
        dynamics: Also weigh how each note begins and decays, as far as the clip shows it.
        distinct: Take it that no instrument plays two notes.
        corrections: Use the constants that were tuned across collections of notes. docs/corrections.md lists them.

    >>> from audiobayes.audio import example
    >>> recognize(example("piano")).probabilities.idxmax(axis=1).to_dict()
    {'E4': 'piano'}
    """
    one_of("mask", mask, MASKS)
    instruments = Instruments.orchestral() if instruments is None else instruments
    if not isinstance(instruments, Instruments):
        raise InputError("instruments must come from train_instruments or Instruments.load.")
    clip = checked_clip(clip).mono()
    found = harmonic_bands.spectra(clip)
    if clip.duration > _LONG_SECONDS:
        warnings.warn(
            f"Only the chord at {found.starts[0] / clip.rate:.2f} s is analysed. Cut the clip to choose another.",
            stacklevel=2,
        )
    if pitches is None:
        wanted = None if count is None else min(whole_number("count", count), _MOST_NOTES)
        exact = find_pitches(found.power.mean(axis=0), found.step_hz, wanted)
        numbers = exact.round()
    else:
        exact = numbers = np.array(
            [midi(pitch) for pitch in ([pitches] if np.isscalar(pitches) else pitches)]
        )  # type: ignore[list-item]
    if not 0 < len(numbers) <= _MOST_NOTES:
        raise InputError(f"Give from 1 to {_MOST_NOTES} pitches, or none to have them estimated.")
    notes = harmonic_bands.measure_notes(found, list(exact))

    fixed = {"posterior": None, "smoothness": notes.smooth, "all": notes.present}[mask]
    logs = missing_features.spectral_evidence(instruments, notes, fixed, bounded, corrections=corrections)
    logs += missing_features.range_evidence(instruments, notes) if pitch_prior else 0
    logs += missing_features.dynamic_evidence(instruments, notes, corrections) if dynamics else 0
    chances = missing_features.one_each(logs) if distinct else softmax(logs, axis=1)
    present = chances.sum(axis=0) if distinct else missing_features.presence(chances)
    trusted = missing_features.clean_chance(instruments, notes) if fixed is None else fixed
    levels, clean = (
        np.ma.masked_array(one, ~notes.present).mean(axis=1).filled(np.nan) for one in (notes.levels, trusted)
    )
    return Recognition(
        numbers,
        pd.DataFrame(chances, pd.Index(map(note_name, numbers), name="note"), instruments.names),
        pd.Series(np.minimum(present, 1), instruments.names, name="present"),
        np.outer(hertz(exact), harmonic_bands.CENTRES),
        levels,
        clean,
    )
