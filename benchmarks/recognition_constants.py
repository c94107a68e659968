"""Fit the recogniser's constants that belong to no instrument, and print them.

python benchmarks/recognition_constants.py sounding DIR...   # the weights in features/notes/sounding.py
python benchmarks/recognition_constants.py priors DIR...     # the scales of Timbre

Each DIR is one collection of notes.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.optimize
from audiobayes.audio import Clip
from audiobayes.audio.pitch import find_pitches
from audiobayes.models import Timbre
from audiobayes.models.features.notes import harmonic_bands, sounding
from audiobayes.models.features.notes.hearing import Heard, hear
from audiobayes.models.timbre import SLOPE_SD
from audiobayes.tasks.labelled_notes import RATE, Note, chord, coloured_noise, performed, read_notes
from sklearn.linear_model import LogisticRegression

SCALES = ("class_sd", "detail_sd", "semitones", "specimen_sd", "specimen_detail_sd")


def question(notes: list[Note], generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The cues of some pitches in a chord or in noise, and which of them sound."""
    uniform, count = generator.uniform, generator.choice([0, 1, 1, 1, 2, 2, 2, 2, 3, 4])
    picked = [notes[at] for at in generator.integers(len(notes), size=count)]
    picked = [performed(note, generator) if uniform() < 0.5 else note for note in picked]
    samples = coloured_noise(generator)[: int(1.4 * RATE)] * 10 ** -(uniform(0, 2) if uniform() < 0.3 else 4)
    for part in chord(picked)[1] if picked else []:
        samples[: len(part)] += part.samples[: len(samples)] * 10 ** (uniform(-8, 0) / 20)
    clip = Clip(samples, RATE).cut(0, uniform(0.1, 1.4) if uniform() < 0.3 else 1.4)
    truth = [note.pitch for note in picked]
    if not truth or uniform() < 0.2:
        found = harmonic_bands.spectra(clip, start=0)
        asked = find_pitches(found.power.mean(axis=0), found.step_hz)
    else:
        wrong = np.clip(truth[0] + generator.integers(-18, 19, size=generator.integers(2)), 24, 108)
        asked = np.array([*(truth[1:] if len(wrong) and uniform() < 0.2 else truth), *wrong])
        asked = asked + uniform(-0.25, 0.25)
    peaks = sounding.peaks(clip)
    return sounding.cues(peaks, sounding.tuned(peaks, asked)), np.isin(asked.round(), truth)


def sounding_weights(notes: list[Note]) -> list[float]:
    generator = np.random.default_rng(0)
    cues, truth = map(np.concatenate, zip(*(question(notes, generator) for _ in range(4000)), strict=True))
    # A pitch that is asked about is taken to be as likely to sound as not.
    fitted = LogisticRegression(max_iter=2000, class_weight="balanced").fit(cues, truth)
    return np.append(fitted.coef_[0], fitted.intercept_).round(2).tolist()


def log_evidence(model: Timbre, table: np.ndarray) -> float:
    """The marginal likelihood, up to a constant. Rows must come in order of how many bands they have, most first."""
    rows, total = model.analyse(table), 0.0
    design = np.column_stack(list(rows.features.values()))
    factor = np.linalg.cholesky(design @ design.T + np.eye(len(table)))
    white = scipy.linalg.solve_triangular(factor, rows.differences, lower=True)
    for step, count in enumerate(rows.observed.sum(axis=0)):
        lower, target = SLOPE_SD * white[:count, :step], white[:count, step]
        precision = lower.T @ lower + np.eye(step)
        left = target @ (target - lower @ np.linalg.solve(precision, lower.T @ target))
        total -= np.log(np.diag(factor)[:count]).sum() + np.linalg.slogdet(precision)[1] / 2
        total -= (2 + count / 2) * np.log(50 + left / 2)
    return total


def prior_scales(notes: list[Note]) -> dict[str, float]:
    heard = Heard.join([hear(note.clip, [note.pitch]) for note in notes])
    classes, pitches, _, collections = zip(*notes, strict=True)
    classes, collections = (np.unique(one, return_inverse=True)[1] for one in (classes, collections))
    table = np.column_stack([classes, pitches, collections, np.where(heard.present, heard.levels, np.nan)])
    table = table[np.argsort(-heard.present.sum(axis=1))]
    model = Timbre(int(classes.max()) + 1, collections=int(collections.max()) + 1)
    best = scipy.optimize.minimize(
        lambda logs: -log_evidence(replace(model, **dict(zip(SCALES, np.exp(logs), strict=True))), table),
        np.log([getattr(model, name) for name in SCALES]),
        method="L-BFGS-B",
        bounds=[(0.1, 3) if name == "semitones" else (-3, 3) for name in SCALES],
        options={"ftol": 1e-6},
    )
    return dict(zip(SCALES, np.exp(best.x).round(2).tolist(), strict=True))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=("sounding", "priors"))
    parser.add_argument("folders", type=Path, nargs="+")
    options = parser.parse_args()
    given = [note for folder in options.folders for note in read_notes(folder)]
    print((sounding_weights if options.what == "sounding" else prior_scales)(given))
