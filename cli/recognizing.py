"""The commands recognize and train instruments."""

import time
from argparse import Namespace

from .. import tasks
from ..audio import load
from ..audio.files import listing
from ..audio.output import check_output
from ..models import Instruments
from ..tasks.instrument_training import read_notes
from . import specs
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
        {"pitch": int(pitch) if pitch.is_integer() else pitch, "name": name, "probabilities": row.to_dict()}
        for pitch, (name, row) in zip(found.pitches, found.probabilities.iterrows(), strict=True)
    ]
    table = found.probabilities.T.assign(present=found.present).sort_values("present", ascending=False)
    return Outcome(
        table.to_string(float_format="{:.2f}".format), {"notes": notes, "present": found.present.to_dict()}
    )


def train(options: Namespace) -> Outcome:
    check_output(
        options.output, [file for path in options.files if path.is_dir() for file in listing(path)[0]]
    )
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
