"""The commands denoise, inpaint, repair and train."""

import time
from argparse import Namespace
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from .. import tasks
from ..audio import Clip, load, read_gaps, save
from ..audio.clip import runs
from ..audio.files import audio_files, audio_format
from ..audio.output import check_output
from ..inference import Signal
from . import outputs, recognizing, specs
from .printing import Outcome


def denoise(options: Namespace) -> Outcome:
    model, method = specs.for_task(options.model, options.method, options.params)
    clip, began = _recording(options, [options.params, options.noise]), time.perf_counter()
    noise = None if options.noise is None else load(options.noise)
    signal = tasks.denoise(
        clip,
        noise_sd=options.noise_sd,
        noise=noise,
        kind=options.kind,
        limit_db=options.limit_db,
        model=model,
        method=method,
        seed=options.seed,
    )
    removed = float(np.sqrt(np.mean((clip.samples - signal.mean) ** 2)))
    details = {"removed_rms": removed, "kinds": list(signal.kinds), "hum_hz": list(signal.hum_hz)}
    found = f"The kind of sound was {' and '.join(dict.fromkeys(signal.kinds))}. " * bool(signal.kinds)
    if signal.hum_hz:
        found += f"Took out {len(signal.hum_hz)} line(s) of hum, from {signal.hum_hz[0]:g} Hz up. "
    return _write(signal, options, began, details, found)


def inpaint(options: Namespace) -> Outcome:
    model, method = specs.for_task(options.model, options.method, options.params)
    clip, began = (
        _recording(options, [options.params, options.gaps], read_gaps(options.gaps)),
        time.perf_counter(),
    )
    signal = tasks.inpaint(
        clip, model=model, method=method, seed=options.seed, corrections=options.corrections
    )
    return _write(
        signal, options, began, {"gaps": len(runs(~clip.mask)), "samples_filled": int(np.sum(~clip.mask))}
    )


def repair(options: Namespace) -> Outcome:
    clip, began = _recording(options, []), time.perf_counter()
    signal = tasks.repair(clip, find=options.find, seed=options.seed)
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
    check_output(options.output, files)
    model, method = specs.for_task(options.model, options.method, None)
    began = time.perf_counter()
    dictionary = tasks.train_speech(map(load, files), model, method, steps=options.steps, seed=options.seed)  # type: ignore[arg-type]
    dictionary.save(options.output)
    record = {"file": options.output, "source": dictionary.source, "seconds": time.perf_counter() - began}
    return Outcome(f"{dictionary.source}\nWrote {options.output}; use it with --params", record)


def _recording(
    options: Namespace, others: list[Path | None], gaps: Iterable[tuple[float, float]] = ()
) -> Clip:
    """The input, once it is known that the result can be written."""
    outputs.check([options.output], [options.input, *others], options.sd, getattr(options, "labels", None))
    clip = load(options.input, gaps=gaps, track=options.track)
    audio_format(options.output, clip, options.bits)
    return clip


def _write(
    signal: Signal, options: Namespace, began: float, details: dict[str, Any], found: str = ""
) -> Outcome:
    seconds = time.perf_counter() - began
    outputs.save_audio(options.output, signal.clip, options)
    if options.sd is not None:
        save(options.sd, Clip(signal.sd, signal.rate))
    written = " and ".join(str(path) for path in (options.output, options.sd) if path)
    record = {
        "file": options.output,
        "sd_file": options.sd,
        "rate": signal.rate,
        "seconds": seconds,
    } | details
    return Outcome(f"{found}Wrote {written} in {seconds:.1f} s", record)
