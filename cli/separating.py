"""The commands that split a recording into parts."""

import time
from argparse import Namespace
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .. import tasks
from ..audio import load, read_gaps
from ..audio.files import Write, header, on_disk, writer
from ..evaluation import plot_directions, plot_masks
from ..evaluation.plots.basic import save_figure
from ..evaluation.plots.layers import overview
from ..models import SpicMap
from ..models.trained import netcdf
from ..tasks.decomposition import check_duration
from ..tasks.localization import MOST_CHOSEN, locator
from ..tasks.separation import separator
from ..tasks.sources.mixing_choice import MOST_COUNTED
from ..tasks.sources.splitting import Splitter
from . import outputs, specs
from .printing import Outcome

_LAYERS = "deformation:layers=2,initial_states=4"
_FRAMES_SHOWN = 2000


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
    with on_disk(options.input, features, options.track) as tape:
        began, filters = time.perf_counter(), options.filters and [load(path) for path in options.filters]
        known = (options.pan, filters, options.sources, options.full_rank)
        splitter, found = separator(tape, *known, model, method, options.seed, None, options.corrections)  # type: ignore[arg-type]
        names, count = files(splitter.count), splitter.count
        _write_sources(splitter, found.mfcc_table, names[:count], names[count:], options)
    seconds = time.perf_counter() - began
    netcdf.write_plain(
        features, found.mfcc(splitter).to_xarray().assign_coords(source=np.arange(1, count + 1))
    )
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
        "rate": tape.rate,
        "seconds": seconds,
    }
    return Outcome(
        "\n".join([*lines, f"Wrote these, their mono versions and {features} in {seconds:.1f} s"]), record
    )


def _write_sources(
    splitter: Splitter, table: Any, images: list[Path], monos: list[Path], options: Namespace
) -> None:
    """As the pieces are made. `--sd` has the channels of the first source, then those of the second, and so on."""
    tape, count = splitter.recording, splitter.count
    with ExitStack() as files:

        def opened(path: Path, channels: int, *rest: Any) -> Write:
            return files.enter_context(writer(path, channels, len(tape), tape.rate, *rest))

        writers = {at: opened(path, 1, options.bits, options.input) for at, path in enumerate(monos)}
        for at, path in enumerate(images, count):
            writers[at] = opened(path, tape.channels, options.bits, options.input, tape.layout)
        write_sd = options.sd and opened(options.sd, count * tape.channels)
        for stretches in splitter.as_made(table, None):
            for at, write in writers.items():
                write(stretches[at][0])
            if write_sd:
                write_sd(np.concatenate([sd for _, sd in stretches[count:]]))


def localize(options: Namespace) -> Outcome:
    model, method = specs.for_task(options.model, options.method, None)
    names = [
        options.output / f"source_{index + 1}.wav" for index in range(min(options.sources or MOST_CHOSEN, 99))
    ]
    extras = [options.output / name for name in ("masks.nc", "directions.png")]
    given = options.hrtf or options.params
    outputs.check(options, [*names, *extras])
    with on_disk(options.input, extras[0], options.track) as tape:
        began = time.perf_counter()
        known = (options.sources, given and SpicMap.load(given), options.silence and load(options.silence))
        splitter, found = locator(tape, *known, model, method, options.seed, None, options.corrections)  # type: ignore[arg-type]
        blank = np.broadcast_to(np.float32(np.nan), (*found.masks.shape[:2], len(found.times)))
        dataset, names = replace(found, masks=blank).to_xarray(), names[: splitter.count]
        with netcdf.write_with_table(
            extras[0], dataset.drop_vars("masks"), "masks", dataset.masks.dims
        ) as masks:
            _write_sources(splitter, masks, names, [], options)
            shown = slice(None, None, -(-len(found.times) // _FRAMES_SHOWN))
            found = replace(found, masks=masks[:, :, shown], times=found.times[shown])
    seconds, keys = time.perf_counter() - began, ("azimuth", "elevation", "probability")
    rows = [{key: getattr(found, key)[at] for key in keys} | {"file": name} for at, name in enumerate(names)]
    figure = Figure(figsize=(10, 6), layout="constrained")
    top, bottom = figure.subplots(2)
    plot_directions(found, ax=top)
    plot_masks(found, ax=bottom)
    save_figure(extras[1], figure)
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
