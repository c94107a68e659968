"""The commands that split a recording into parts."""

import time
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from .. import tasks
from ..audio import Clip, load, read_gaps, save
from ..audio.files import header
from ..evaluation import plot_directions, plot_masks
from ..evaluation.plots.basic import save_figure
from ..evaluation.plots.layers import overview
from ..inference import Signal
from ..models import SpicMap
from ..models.trained import netcdf
from ..tasks.decomposition import check_duration
from ..tasks.localization import MOST_CHOSEN
from ..tasks.mixing_choice import MOST_COUNTED
from . import outputs, specs
from .printing import Outcome

_LAYERS = "deformation:layers=2,initial_states=4"


def separate(options: Namespace) -> Outcome:
    model, method = specs.for_task(options.model, options.method, None)
    given = len(options.pan or options.filters or ()) or options.sources

    def files(count: int) -> list[Path]:
        return [
            options.output / f"{kind}_{index + 1}.wav"
            for kind in ("source", "mono")
            for index in range(count)
        ]

    features = options.output / "mfcc.nc"
    names = files(MOST_COUNTED if given == "auto" else min(given, 99))
    outputs.check(options, [*names, features])
    clip, began = load(options.input, track=options.track), time.perf_counter()
    found = tasks.separate(
        clip,
        pan=options.pan,
        filters=options.filters and [load(path) for path in options.filters],
        sources=options.sources,
        full_rank=options.full_rank,
        model=model,  # type: ignore[arg-type]
        method=method,
        seed=options.seed,
        corrections=options.corrections,
    )
    seconds, count = time.perf_counter() - began, len(found.images)
    names = files(count)
    for name, signal in zip(names, found.images + found.signals, strict=True):
        outputs.save_audio(name, signal.clip, options)
    netcdf.write_plain(features, found.mfcc.to_xarray().assign_coords(source=np.arange(1, count + 1)))
    _save_sd(options.sd, found.images)
    rows, lines = [], []
    if found.scores:
        scores = ", ".join(f"{name} {score:.2f}" for name, score in found.scores.items())
        lines.append(f"The mixing is {found.mixing}. Held-out scores in nats a bin: {scores}")
    for index, name in enumerate(names[:count]):
        pan, sd = (None if values is None else values[index] for values in (found.pan, found.pan_sd))
        rows.append({"file": name, "mono_file": names[count + index], "pan": pan, "pan_sd": sd})
        lines.append(str(name) + ("" if sd is None else f"  pan {pan:.2f} ± {sd:.2f} degrees"))
    record = {
        "sources": rows,
        "mixing": found.mixing,
        "scores": found.scores,
        "window_s": found.window_s,
        "mfcc_file": features,
        "sd_file": options.sd,
        "rate": clip.rate,
        "seconds": seconds,
    }
    return Outcome(
        "\n".join([*lines, f"Wrote these, their mono versions and {features} in {seconds:.1f} s"]), record
    )


def _save_sd(path: Path | None, images: Sequence[Signal]) -> None:
    """The channels of the first source, then those of the second, and so on."""
    if path is not None:
        save(path, Clip(np.concatenate([image.sd for image in images]), images[0].rate))


def localize(options: Namespace) -> Outcome:
    model, method = specs.for_task(options.model, options.method, None)
    names = [
        options.output / f"source_{index + 1}.wav" for index in range(min(options.sources or MOST_CHOSEN, 99))
    ]
    extras = [options.output / name for name in ("masks.nc", "directions.png")]
    given = options.hrtf or options.params
    outputs.check(options, [*names, *extras])
    clip, began = load(options.input, track=options.track), time.perf_counter()
    found = tasks.localize(
        clip,
        options.sources,
        hrtf=given and SpicMap.load(given),
        silence=options.silence and load(options.silence),
        model=model,  # type: ignore[arg-type]
        method=method,
        seed=options.seed,
        corrections=options.corrections,
    )
    seconds, rows = time.perf_counter() - began, []
    for index, (name, image) in enumerate(zip(names, found.images, strict=False)):
        outputs.save_audio(name, image.clip, options)
        rows.append(
            {key: getattr(found, key)[index] for key in ("azimuth", "elevation", "probability")}
            | {"file": name}
        )
    netcdf.write_plain(extras[0], found.to_xarray())
    figure = Figure(figsize=(10, 6), layout="constrained")
    top, bottom = figure.subplots(2)
    plot_directions(found, ax=top)
    plot_masks(found, ax=bottom)
    save_figure(extras[1], figure)
    _save_sd(options.sd, found.images)
    lines = [
        "{file}  azimuth {azimuth:.1f}, elevation {elevation:.1f}, probability {probability:.2f}".format(
            **row
        )
        for row in rows
    ]
    record = {"sources": rows, "files": extras, "sd_file": options.sd, "seconds": seconds}
    record["mismatch"] = found.mismatch
    if found.comparison is not None:
        record["comparison"] = found.comparison.reset_index().to_dict("records")
        lines.insert(0, found.comparison.to_string(float_format="{:.3f}".format, na_rep="-"))
    return Outcome(
        "\n".join([*lines, f"Wrote these, {extras[0]} and {extras[1]} in {seconds:.1f} s"]), record
    )


def decompose(options: Namespace) -> Outcome:
    model = (
        None
        if options.model is None and options.method is None
        else specs.parse(options.model or _LAYERS, options.method)[0]
    )
    files = [
        options.output / name
        for name in ("layers.nc", "layers.png", "chosen.wav", "rest.wav")[: 4 if options.select else 2]
    ]
    outputs.check(options, files)
    check_duration(header(options.input)[0])
    clip = load(options.input, gaps=read_gaps(options.gaps) if options.gaps else (), track=options.track)
    began = time.perf_counter()
    found = tasks.decompose(clip, options.missing, model=model, corrections=options.corrections)  # type: ignore[arg-type]
    parts = found.select(options.select, options.exclude or ())[:2] if options.select else ()
    seconds = time.perf_counter() - began
    netcdf.write_plain(files[0], found.to_xarray())
    save_figure(files[1], overview(found))
    for path, part in zip(files[2:], parts, strict=True):
        outputs.save_audio(path, part, options)
    record = {
        "files": files,
        "sweeps": found.sweeps,
        "change": found.change,
        "edges": found.edges,
        "seconds": seconds,
    }
    return Outcome(f"{found!r}\nWrote {', '.join(map(str, files))} in {seconds:.1f} s", record)
