"""Learning instruments from labelled notes."""

import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy.special import expit

from ..audio import InputError
from ..audio.errors import seed_number, whole_number
from ..audio.output import PathLike
from ..inference import Posterior
from ..inference.fitting import fit_plan, plan_fit
from ..inference.kernels.timbre import require_own_likelihood
from ..models import Instruments, Timbre
from ..models.features.notes.harmonic_bands import ORACLE_DB
from ..models.features.notes.hearing import Heard, hear_with_parts
from ..models.steps.chord import TRAIT_FREEDOM
from ..models.timbre import SLOPE_SD
from ..models.trained.instruments import PITCHES
from .fits import configured, with_progress
from .labelled_notes import Note, chord, coloured_noise, performed, read_notes, trimmed

_CHORDS_A_NOTE, _FEWEST_CHORDS, _MOST_CHORDS, _CHORD_SIZES = 2, 40, 1000, (1, 2, 2, 2, 3, 4)
_BETWEEN_SPECIMENS = 0.3
"""The prior for a trait's variance between specimens, as a share of that within one."""


@with_progress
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
            A fourth item names a note's collection. Give it if the notes come from several players or libraries.
        model: Its priors are used, whatever its numbers of classes and collections.
        method: One of `Timbre`'s. The default is "exact", unless the priors were edited beyond it.
        corrections: Also learn from the notes cut short and in simulated rooms, and not only as they are.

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
    collections = np.unique([note.collection for note in given], return_inverse=True)[1]
    generator, labels = np.random.default_rng(seed), [classes, [note.pitch for note in given], collections]
    takes = [given, [performed(note, generator) for note in given]] if corrections else [given]
    alone = Heard.join(
        [hear_with_parts(note.clip, [note.pitch], [note.clip])[0] for take in takes for note in take]
    )
    levels = np.where(alone.present, alone.levels, np.nan)
    table = np.column_stack([*np.tile(np.array(labels), len(takes)), levels])
    model = replace(model, classes=len(names), collections=int(collections.max()) + 1)
    plan = plan_fit(model, table, method)
    require_own_likelihood(plan)
    steps = None if steps is None else whole_number("steps", steps)
    posterior = fit_plan(plan, seed, steps=steps, progress=progress)

    low, high = (
        np.array([[edge(table[table[:, 0] == index, 1])] for index in range(len(names))])
        for edge in (min, max)
    )
    margin, pitches = 2 + 12 / np.bincount(classes)[:, None], np.arange(PITCHES)
    picked, heard, own = _practice(given, classes, collections, corrections, generator)
    traits, scale = _traits(heard.traits, classes[picked], collections[picked])
    ranges = expit((pitches - low + margin) / 1.5) * expit((high + margin - pitches) / 1.5)
    return Instruments(
        names,
        *_predictive(posterior),
        np.log(ranges / ranges.sum(axis=1, keepdims=True) + 2e-4).astype(np.float32),
        traits,
        np.sqrt(np.mean(scale**2, axis=0)),
        _mask_weights(heard, own),
        f"{len(given)} notes of {len(names)} instruments in {model.collections} collection(s), "
        f"{posterior.label} by {posterior.method}, seed {seed}",
        dynamics_scale=scale,
    )


def _predictive(posterior: Posterior) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each difference's mean and variance in a new specimen, given the lower differences, and their slopes."""
    model: Any = posterior.model
    features = model.features(*np.indices((model.classes, PITCHES)).reshape(2, -1))
    weights = np.concatenate([posterior.chains[name] for name in features], axis=3)
    design, weights = np.column_stack(list(features.values())), weights.reshape(-1, *weights.shape[2:])
    curves = (design @ weights[:, step].T for step in range(weights.shape[1]))
    mean, variance = np.transpose([(one.mean(axis=1), one.var(axis=1)) for one in curves], (1, 2, 0))
    tables = (
        one.reshape(model.classes, PITCHES, -1).astype(np.float32)
        for one in (mean, variance + (1 + model.new_specimen) * posterior.estimate["variance"])
    )
    return *tables, SLOPE_SD * np.tril(posterior.estimate["slope"], -1)  # type: ignore[return-value]


def _practice(
    notes: list[Note],
    classes: np.ndarray,
    collections: np.ndarray,
    vary: bool,
    generator: np.random.Generator,
) -> tuple[Int[np.ndarray, "heard"], Heard, Float[np.ndarray, "heard bands"]]:
    """Notes as they are heard in chords, some in noise: which they are, and their levels on their own.

    Every specimen is played equally often.
    """
    specimens = np.unique(np.column_stack([classes, collections]), axis=0, return_inverse=True)[1].ravel()
    weights, rows = 1 / np.bincount(specimens)[specimens], []
    for index in range(np.clip(_CHORDS_A_NOTE * len(notes), _FEWEST_CHORDS, _MOST_CHORDS)):
        picked = generator.choice(
            len(notes), _CHORD_SIZES[index % len(_CHORD_SIZES)], p=weights / weights.sum()
        )
        played = [notes[at] for at in picked]
        if vary and generator.uniform() < 0.6:
            played = [performed(note, generator) for note in played]
        noise = coloured_noise(generator) * 10 ** -generator.uniform(0, 2) if index % 5 == 0 else None
        mixture, parts = chord(played, noise)
        rows.append((picked, *hear_with_parts(mixture, [note.pitch for note in played], parts)))
    picks, heard, own = zip(*rows, strict=True)
    return np.concatenate(picks), Heard.join(heard), np.concatenate(own)


def _traits(
    traits: Float[np.ndarray, "heard traits"], classes: np.ndarray, collections: np.ndarray
) -> tuple[Float[np.ndarray, "instruments traits"], Float[np.ndarray, "instruments traits"]]:
    """The centre and scale of Student's t for a new specimen's traits.

    EM fits each instrument's notes, with half of the squared scale pooled over the instruments and one imaginary
    average note. A new specimen lies further from that centre than the known ones do, by an amount that follows
    from the variance between specimens and from how few there are.
    """
    known, values, member = np.isfinite(traits), np.nan_to_num(traits), np.eye(classes.max() + 1)[classes]
    overall, weights = values.sum(axis=0) / np.maximum(known.sum(axis=0), 1), known.astype(float)
    for _ in range(20):
        centre = (member.T @ (weights * values) + overall) / (member.T @ weights + 1)
        errors = known * (values - centre[classes])
        own = (member.T @ (weights * errors**2) + 1) / (member.T @ known + 1)
        variance = (own + own.mean(axis=0)) / 2
        weights = known * (TRAIT_FREEDOM + 1) / (TRAIT_FREEDOM + errors**2 / variance[classes])

    specimens, which = np.unique(np.column_stack([classes, collections]), axis=0, return_inverse=True)
    member, counts = np.eye(len(specimens))[which.ravel()], np.bincount(specimens[:, 0])
    offsets = member.T @ (weights * errors) / (member.T @ weights + 1)
    between = (np.sum(offsets**2, axis=0) + 2 * _BETWEEN_SPECIMENS * own.mean(axis=0)) / (
        np.sum(counts - 1) + 2
    )
    return centre, np.sqrt(variance + 2 * between / counts[:, None])


def _mask_weights(heard: Heard, own: Float[np.ndarray, "heard bands"]) -> Float[np.ndarray, "cues"]:
    """A band is clean if its level in the chord is near the note's own (eq. 22)."""
    from sklearn.linear_model import LogisticRegression  # slow to import

    clean = abs(heard.levels - own) <= ORACLE_DB
    fitted = LogisticRegression(max_iter=500).fit(heard.cues[heard.present], clean[heard.present])
    return np.append(fitted.coef_[0], fitted.intercept_)
