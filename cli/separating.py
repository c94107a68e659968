"""The commands that split a recording into parts."""

import time
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .. import tasks
from ..audio import Clip, load, save
from ..inference import Signal
from ..models import netcdf
from . import outputs, specs
from .printing import Outcome


def separate(options: Namespace) -> Outcome:
    model, method = specs.for_task(options.model, options.method, None)
    count = len(options.pan or options.filters or ()) or options.sources
    names = [
        options.output / f"{kind}_{index + 1}.wav"
        for kind in ("source", "mono")
        for index in range(min(count, 99))
    ]
    features = options.output / "mfcc.nc"
    outputs.check([*names, features], [options.input, *(options.filters or ())], options.sd)
    clip, began = load(options.input), time.perf_counter()
    found = tasks.separate(
        clip,
        pan=options.pan,
        filters=options.filters and [load(path) for path in options.filters],
        sources=options.sources,
        full_rank=options.full_rank,
        model=model,  # type: ignore[arg-type]
        method=method,
        seed=options.seed,
    )
    seconds = time.perf_counter() - began
    for name, signal in zip(names, found.images + found.signals, strict=True):
        save(name, signal.clip)
    netcdf.write_plain(features, found.mfcc.to_xarray().assign_coords(source=np.arange(1, count + 1)))
    _save_sd(options.sd, found.images)
    rows, lines = [], []
    for index, name in enumerate(names[:count]):
        pan, sd = (None if values is None else values[index] for values in (found.pan, found.pan_sd))
        rows.append({"file": name, "mono_file": names[count + index], "pan": pan, "pan_sd": sd})
        lines.append(str(name) + ("" if sd is None else f"  pan {pan:.2f} ± {sd:.2f} degrees"))
    record = {
        "sources": rows,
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
