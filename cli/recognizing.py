"""The commands recognize and train instruments."""

import time
from argparse import Namespace

import pandas as pd

from .. import tasks
from ..audio import load
from ..models import Instruments
from ..tasks.labelled_notes import read_notes
from . import outputs, specs
from .printing import Outcome


def recognize(options: Namespace) -> Outcome:
    start, end = specs.stretch(options)
    found = tasks.recognize(
        load(options.input, track=options.track).cut(start, end),
        options.pitches,
        count=options.notes,
        instruments=options.params and Instruments.load(options.params),
        mask=options.mask,
        bounded=not options.full_marginalisation,
        pitch_prior=not options.no_pitch_prior,
        dynamics=not options.no_dynamics,
        distinct=options.distinct,
        corrections=options.corrections,
    )
    notes = [
        {
            "pitch": int(pitch) if pitch.is_integer() else pitch,
            "name": found.probabilities.index[at],
            "probabilities": found.probabilities.iloc[at].to_dict(),
            "sounding": float(found.sounding[at]),
            "onset": start + float(found.onsets[at]),
            "cents": round(float(found.cents[at]), 1),
        }
        for at, pitch in enumerate(found.pitches)
    ]
    return Outcome(_described(found, start), {"notes": notes, "present": found.present.to_dict()})


def _described(found: tasks.Recognition, start: float) -> str:
    """A line for each note, with its likeliest instruments, and then those of the whole recording."""

    def likeliest(chances: pd.Series, count: int) -> str:
        return ", ".join(f"{name} {chance:.2f}" for name, chance in chances.nlargest(count).items())

    if not len(found.pitches):
        return "No notes were found."
    lines = [
        f"{start + onset:7.2f} s  {name:4} {cents:+3.0f} cents  sounding {chance:.2f}  {likeliest(row, 3)}"
        if chance >= 0.5
        else f"{'':11}{name:4} not sounding ({1 - chance:.2f})"
        for (name, row), chance, onset, cents in zip(
            found.probabilities.iterrows(), found.sounding, found.onsets, found.cents, strict=True
        )
    ]
    return "\n".join([*lines, f"present: {likeliest(found.present, 10)}"])


def train(options: Namespace) -> Outcome:
    outputs.check(options)
    (model, method), began = specs.for_task(options.model, options.method, None), time.perf_counter()
    notes = [note for folder in options.files for note in read_notes(folder)]
    settings = {name: getattr(options, name) for name in ("steps", "seed", "corrections")}
    found = tasks.train_instruments(notes, model, method, **settings)  # type: ignore[arg-type]
    found.save(options.output)
    record = {
        "file": options.output,
        "instruments": found.names,
        "source": found.source,
        "seconds": time.perf_counter() - began,
    }
    return Outcome(f"{found.source}\nWrote {options.output}; use it with --params", record)
