"""Learning instruments from labelled notes."""

import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import expit

from ..audio import Clip, InputError, load, resample
from ..audio.errors import seed_number, whole_number
from ..audio.files import audio_files
from ..audio.output import PathLike
from ..audio.pitch import midi
from ..inference import Posterior
from ..inference.core.program import Program
from ..inference.core.result import Options
from ..inference.fitting import carry_out, planned
from ..models import Instruments, Timbre
from ..models.features import harmonic_bands
from ..models.features.harmonic_bands import FRAMES, SPAN_SECONDS, Notes, measure_notes, spectra
from ..models.timbre import SLOPE_SD
from ..models.trained.instruments import PITCHES
from .fits import checked_clip, configured

RATE = 24000
_ROWS_A_NOTE, _PRACTICE_MIXTURES = 3, 300
_OTHER_PLAYERS = 0.3  # of the variance between instruments, which their attacks and decays may add within one


class Note(NamedTuple):
    instrument: str
    pitch: float
    clip: Clip


def read_notes(folder: PathLike) -> list[Note]:
    """From `folder/<instrument>/<MIDI number or note name>[_tag].<ext>`."""
    if not Path(folder).is_dir():
        raise InputError(
            f"{folder} is not a folder. Give one that holds <instrument>/<MIDI number>.wav and so on."
        )
    notes = []
    for path in audio_files(Path(folder)):
        if len(parts := path.relative_to(folder).parts) < 2:
            raise InputError(
                f"{path} is in no instrument's folder. Give the folder that holds those folders."
            )
        try:
            pitch = midi(path.stem.partition("_")[0])
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        notes.append(trimmed(Note(parts[-2], pitch, load(path, mono=True))))
    return notes


def trimmed(note: Note) -> Note:
    """From its onset, at unit power, for as long as is analysed, and at no higher a rate than is needed."""
    clip = checked_clip(note.clip).mono()
    start = harmonic_bands.onset(clip) / clip.rate
    clip = resample(clip.cut(start, start + SPAN_SECONDS + 0.05), min(RATE, clip.rate))
    return Note(
        str(note.instrument),
        midi(note.pitch),
        replace(clip, samples=(clip.samples - clip.samples.mean()) / clip.samples.std()),
    )


def chord(notes: list[Note], noise: Float[np.ndarray, "time"] | None = None) -> tuple[Clip, list[Clip]]:
    """Notes that begin together, with any noise, and each alone on the same time axis."""
    rate = min(note.clip.rate for note in notes)
    parts = [resample(note.clip, rate).samples for note in notes]
    parts = [np.pad(part, (0, max(map(len, parts)) - len(part))) for part in parts]
    total = np.sum(parts, axis=0) + (0 if noise is None else np.resize(noise, len(parts[0])))
    return Clip(total, rate), [Clip(part, rate) for part in parts]


def with_oracle(
    notes: list[Note], noise: np.ndarray | None = None
) -> tuple[harmonic_bands.Spectra, Notes, np.ndarray]:
    """A chord's spectra, its notes as measured in it, and their ideal masks."""
    mixture, parts = chord(notes, noise)
    found = spectra(mixture)
    mixed = measure_notes(found, [note.pitch for note in notes])
    alone = [
        harmonic_bands.band_levels(spectra(part, found), note.pitch)
        for part, note in zip(parts, notes, strict=True)
    ]
    return found, mixed, mixed.oracle(np.array(alone))


def train_instruments(
    notes: Iterable[Any] | PathLike,
    model: Timbre | None = None,
    method: str | None = None,
    *,
    steps: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    corrections: bool = True,
) -> Instruments:
    """Learn any harmonic sounds, for `recognize`. A class with one example leans on the others, with a warning.

    Args:
        notes: (instrument, pitch, clip) for each isolated note; or a folder of `<instrument>/<pitch>[_tag].<ext>`.
        model: Its priors are used, whatever its number of classes.
        method: One of `Timbre`'s. The default is "exact", unless the priors were edited beyond it.
        corrections: Count each note as three, a third of its frames each, and widen the spread of attacks and decays.

    >>> from audiobayes.audio import example
    >>> notes = [("flute", "A5", example("flute")), ("piano", "E4", example("piano"))] * 2
    >>> train_instruments(notes)
    Instruments(flute, piano)
    """
    given = read_notes(notes) if isinstance(notes, str | Path) else [trimmed(Note(*note)) for note in notes]  # type: ignore[union-attr]
    counts, seed = Counter(note.instrument for note in given), seed_number(seed)
    if len(counts) < 2:
        raise InputError(
            f"There are notes of {len(counts)} instrument(s). At least two are needed to tell apart."
        )
    model = configured(Timbre() if model is None else model, Timbre, "learn instruments")
    if lone := [name for name, count in counts.items() if count == 1]:
        warnings.warn(
            f"There is one example of {', '.join(lone)}. What it lacks is borrowed from the other classes.",
            stacklevel=2,
        )
    names = tuple(sorted(counts))
    classes = np.array([names.index(note.instrument) for note in given])
    alone = Notes.join([measure_notes(spectra(note.clip), [note.pitch]) for note in given])

    each = _ROWS_A_NOTE if corrections else 1
    levels = np.ma.masked_array(alone.levels, ~alone.present).reshape(len(given) * each, FRAMES // each, -1)
    table = np.column_stack(
        [np.repeat(classes, each), np.repeat(alone.pitch, each), levels.mean(axis=1).filled(np.nan)]
    )
    plan = planned(Program(replace(model, classes=len(names)), table), method)
    options = Options(steps=None if steps is None else whole_number("steps", steps), progress=progress)
    with jax.enable_x64(True):
        if why := plan.reading.strays().get("differences"):
            raise InputError(
                f"In {plan.program.label} the site 'differences' {why}, and Instruments can hold only "
                "Timbre's own likelihood. Use fit instead."
            )
    posterior = carry_out(plan, seed, options)

    low, high = (
        np.array([[edge(alone.pitch[classes == index])] for index in range(len(names))])
        for edge in (min, max)
    )
    margin, pitches = 3 + 12 / np.bincount(classes)[:, None], np.arange(PITCHES)
    ranges = expit((pitches - low + margin) / 1.5) * expit((high + margin - pitches) / 1.5)
    return Instruments(
        names,
        *_predictive(posterior),
        np.log(ranges / ranges.sum(axis=1, keepdims=True) + 2e-4).astype(np.float32),
        *_dynamics(alone, classes, _OTHER_PLAYERS * corrections),
        _mask_weights(given, np.random.default_rng(seed)),
        f"{len(given)} notes of {len(names)} instruments, {posterior.label} by {posterior.method}, seed {seed}",
    )


def _predictive(posterior: Posterior) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each difference's mean and variance at every class and pitch, given the lower ones, and their slopes."""
    model: Any = posterior.model
    features = model.features(*np.indices((model.classes, PITCHES)).reshape(2, -1))
    weights = np.concatenate([posterior.chains[name] for name in features], axis=3)
    design, weights = np.column_stack(list(features.values())), weights.reshape(-1, *weights.shape[2:])
    curves = (design @ weights[:, step].T for step in range(weights.shape[1]))
    mean, variance = np.transpose([(one.mean(axis=1), one.var(axis=1)) for one in curves], (1, 2, 0))
    tables = (
        one.reshape(model.classes, PITCHES, -1).astype(np.float32)
        for one in (mean, variance + posterior.estimate["variance"])
    )
    return *tables, SLOPE_SD * np.tril(posterior.estimate["slope"], -1)  # type: ignore[return-value]


def _dynamics(
    alone: Notes, classes: np.ndarray, allowance: float
) -> tuple[Float[np.ndarray, "instruments 2"], Float[np.ndarray, "2"]]:
    """Class means, shrunk by one imaginary average note, and a shared spread that allows for other players."""
    known, member = np.isfinite(alone.dynamics), np.eye(classes.max() + 1)[classes]
    values = np.where(known, alone.dynamics, 0)
    overall = values.sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    means = (member.T @ values + overall) / (member.T @ known + 1)
    within = (np.sum(known * (values - means[classes]) ** 2, axis=0) + 1) / (known.sum(axis=0) + 1)
    return means, np.sqrt(within + allowance * means.var(axis=0))


def _mask_weights(notes: list[Note], generator: np.random.Generator) -> Float[np.ndarray, "cues"]:
    """Learned on chords of the training notes, some in coloured noise, where the ideal mask is known."""
    from sklearn.linear_model import LogisticRegression  # slow to import

    cues, clean = [], []
    for index in range(_PRACTICE_MIXTURES):
        picked = [notes[at] for at in generator.integers(len(notes), size=1 + index % 4)]
        noise = np.fft.irfft(
            np.fft.rfft(generator.normal(size=2**15)) / np.arange(100, 2**14 + 101) ** generator.uniform()
        )
        gain = 10 ** -generator.uniform(0, 2) / noise.std()
        _, mixed, oracle = with_oracle(picked, gain * noise if index % 3 == 0 else None)
        cues.append(mixed.cues[:, ::3][mixed.present[:, ::3]])
        clean.append(oracle[:, ::3][mixed.present[:, ::3]])
    fitted = LogisticRegression(max_iter=500).fit(np.concatenate(cues), np.concatenate(clean))
    return np.append(fitted.coef_[0], fitted.intercept_)
