"""The commands denoise, inpaint, repair and train."""

import time
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np

from .. import tasks
from ..audio import Clip, InputError, load, read_gaps
from ..audio.clip import runs
from ..audio.encoding import Samples
from ..audio.errors import one_of
from ..audio.files import audio_files, audio_format, on_disk, writer
from ..audio.reading.tape import Tape
from ..inference import Signal
from ..tasks.denoising import denoiser, findings
from ..tasks.pieces import as_made
from . import outputs, recognizing, specs
from .printing import Outcome


def denoise(options: Namespace) -> Outcome:
    """Neither the recording nor the result is ever in memory whole."""
    model, method = specs.for_task(options.model, options.method, options.params)
    outputs.check(options)
    with on_disk(options.input, options.output, options.track) as tape, _writing(tape, options) as write:
        began, done, removed = time.perf_counter(), 0, 0.0
        noise = None if options.noise is None else load(options.noise)
        task = denoiser(
            tape, options.noise_sd, noise, options.kind, options.limit_db, model, method, options.seed
        )
        for mean, sd in as_made(tape, task, "denoising", None):
            write(mean, sd)
            removed += np.sum((tape.read(done, done + mean.shape[1]) - mean) ** 2)
            done += mean.shape[1]
    kinds, hum_hz = findings(task)
    rms = float(np.sqrt(removed / (tape.channels * done)))
    found = f"The kind of sound was {' and '.join(dict.fromkeys(kinds))}. " * bool(kinds)
    if hum_hz:
        found += f"Took out {len(hum_hz)} line(s) of hum, from {hum_hz[0]:g} Hz up. "
    return _outcome(
        options, tape.rate, began, {"removed_rms": rms, "kinds": list(kinds), "hum_hz": list(hum_hz)}, found
    )


def inpaint(options: Namespace) -> Outcome:
    model, method = specs.for_task(options.model, options.method, options.params)
    gaps = read_gaps(options.gaps) if options.gaps else []
    clip, began = _recording(options, gaps), time.perf_counter()
    if clip.mask.all() and not options.gaps:
        raise InputError(
            f"{options.input} has lost no sound of its own. List the stretches to fill with --gaps."
        )
    signal = tasks.inpaint(
        clip, gaps, model=model, method=method, seed=options.seed, corrections=options.corrections
    )
    return _write(
        signal, options, began, {"gaps": len(runs(~clip.mask)), "samples_filled": int(np.sum(~clip.mask))}
    )


def repair(options: Namespace) -> Outcome:
    model, method = specs.for_task(options.model, None, None)
    one_of("The method of repair", method or "em", ["em"])
    clip, began = _recording(options), time.perf_counter()
    signal = tasks.repair(clip, find=options.find, model=model, seed=options.seed)  # type: ignore[arg-type]
    if options.labels is not None:
        signal.save_labels(options.labels)
    kinds, changed = Counter(one.kind for one in signal.faults), int(np.sum(signal.sd > 0))
    found = ", ".join(f"{count} of kind {kind}" for kind, count in kinds.items())
    details = {"labels_file": options.labels, "samples_repaired": changed}
    details |= {"faults": [one._asdict() for one in signal.faults]}
    said = (
        f"Mended {changed / signal.sd.size:.2%} of the samples. Faults: {found}. "
        if kinds
        else "Found nothing to mend. "
    )
    return _write(signal, options, began, details, said)


def train(options: Namespace) -> Outcome:
    if options.kind == "instruments":
        return recognizing.train(options)
    files = [file for path in options.files for file in (audio_files(path) if path.is_dir() else [path])]
    outputs.check(options)
    model, method = specs.for_task(options.model, options.method, None)
    began = time.perf_counter()
    dictionary = tasks.train_speech(map(load, files), model, method, steps=options.steps, seed=options.seed)  # type: ignore[arg-type]
    dictionary.save(options.output)
    record = {"file": options.output, "source": dictionary.source, "seconds": time.perf_counter() - began}
    return Outcome(f"{dictionary.source}\nWrote {options.output}; use it with --params", record)


def _recording(options: Namespace, gaps: Iterable[tuple[float, float]] = ()) -> Clip:
    """The input, once it is known that the result can be written."""
    outputs.check(options)
    clip = load(options.input, gaps=gaps, track=options.track)
    audio_format(options.output, clip.channels, len(clip), clip.rate, options.bits, clip.layout)
    return clip


@contextmanager
def _writing(like: Clip | Tape, options: Namespace) -> Iterator[Callable[[Samples, Samples], None]]:
    """Yields a function that takes the next stretch of the result's mean and of its standard deviation."""
    shape = like.channels, len(like), like.rate
    with (
        writer(options.output, *shape, options.bits, options.input, like.layout) as write_mean,
        nullcontext(None)
        if options.sd is None
        else writer(options.sd, *shape, layout=like.layout) as write_sd,
    ):

        def write(mean: Samples, sd: Samples) -> None:
            write_mean(mean)
            if write_sd is not None:
                write_sd(sd)

        yield write


def _write(
    signal: Signal, options: Namespace, began: float, details: dict[str, Any], found: str = ""
) -> Outcome:
    with _writing(signal.clip, options) as write:
        write(np.atleast_2d(signal.mean), np.atleast_2d(signal.sd))
    return _outcome(options, signal.rate, began, details, found)


def _outcome(options: Namespace, rate: int, began: float, details: dict[str, Any], found: str) -> Outcome:
    seconds = time.perf_counter() - began
    written = " and ".join(str(path) for path in (options.output, options.sd) if path)
    record = {
        "file": options.output,
        "sd_file": options.sd,
        "rate": rate,
        "seconds": seconds,
    } | details
    return Outcome(f"{found}Wrote {written} in {seconds:.1f} s", record)
