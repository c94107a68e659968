"""Figures 3 and 5 to 8 of Reyes-Gomez, Jojic and Ellis, and objective checks. See docs/reproduction.md."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ...audio import Clip
from ...models import Deformation
from ...tasks import Decomposition, decompose
from ..measures import baselines
from ..plots.basic import axes
from ..plots.layers import draw_mask, draw_traces, plot_layer
from . import deformation_checks as checks
from . import trials
from .claims import judge
from .experiments import Experiment, Findings

_CHECKS = (checks.shifts, checks.holes, checks.envelopes, checks.selections, checks.switches)


def run(setup: Experiment) -> Findings:
    items = [(index, repeat) for index in range(len(_CHECKS)) for repeat in range(1 if setup.quick else 12)]
    setup.say(f"Running {len(items)} checks")
    found = setup.workers.map(partial(_trial, data=setup.data, seed=setup.seed), items, "checks")
    scores = pd.DataFrame(
        [row for rows in found for row in rows], columns=["clip", "measure", "method", "value"]
    )
    table = scores.groupby(["measure", "method"], sort=False).value.agg(["mean", "sem", "count"])
    claims = judge(setup.name, scores.pivot_table("value", ["clip", "method"], "measure").reset_index())
    figures = _figures(setup.data, np.random.default_rng(setup.seed))
    return Findings({"checks": table.reset_index(), "claims": claims}, figures, {"scores": scores})


def _trial(item: tuple[int, int], data: Path | None, seed: int) -> list[tuple[int, str, str, float]]:
    return [(item[1], *row) for row in _CHECKS[item[0]](data, np.random.default_rng([seed, *item]))]


def _layers(clip: Clip, count: int = 2, missing: np.ndarray | None = None) -> Decomposition:
    return decompose(clip, missing, model=Deformation(1) if count == 1 else None, progress=False)


def _panels(*rows: list[tuple[Decomposition, str, str]]) -> tuple[Figure, Any]:
    figure = Figure(figsize=(5.5 * len(rows[0]), 3 * len(rows)), layout="constrained")
    grid = figure.subplots(len(rows), len(rows[0]), squeeze=False)
    for ax, (found, name, title) in zip(grid.flat, (panel for row in rows for panel in row), strict=True):
        plot_layer(found, name, ax=ax).set_title(title)
    return figure, grid


def _figures(data: Path | None, generator: np.random.Generator) -> dict[str, Figure]:
    clip, other = pair = checks.speech(data, generator, 2)
    single, both, figures = _layers(clip, 1), _layers(clip), {}
    figures["figure_3"] = _panels(
        [(single, "level", "Spectrogram"), (single, "transformation", "Transformation map")]
    )[0]

    missing = checks.cut_holes(np.isfinite(baselines.yin(clip, single.times)), len(single.level), generator)
    filled = _layers(clip, 1, missing)
    holed = replace(single, level=np.where(missing, single.level.min(), single.level))
    figures["figure_5"] = _panels(
        [(single, "level", "Original"), (holed, "level", "With holes")],
        [(filled, "level", "Filled"), (filled, "level_sd", "How surely")],
    )[0]

    noisy = _layers(trials.add_noise(clip, 10, generator)[0])
    figures["figure_6"] = _panels(
        [(both, "level", "Clean"), (noisy, "level", "At 10 dB SNR")],
        [(both, "formant_shift", "Formant map"), (noisy, "formant_shift", "Formant map in noise")],
    )[0]

    mixed = _layers(Clip(clip.samples + other.samples, clip.rate))
    figures["figure_7"], grid = _panels(
        [
            (both, "level", "A bin's history"),
            (both, "harmonics", "Harmonics"),
            (both, "formants", "Formants"),
        ],
        [
            (mixed, "level", "Two voices, and clicks"),
            (mixed, "transformation", "Transformation map"),
            (mixed, "level", "Selected"),
        ],
    )
    bin_, frame = np.unravel_index(np.argmax(both.level[40:200]), both.level[40:200].shape)
    draw_traces(grid[0, 0], both, both.times[frame], both.frequencies[40 + bin_])
    grid[0, 0].legend(loc="upper right", fontsize="small")
    points = checks.clicks(mixed, clip, other, 20, generator)
    grid[1, 0].plot(*points.T, "co", ms=4)
    draw_mask(grid[1, 2], mixed.select(points).mask)

    turns, switches = checks.alternating(pair)
    found = _layers(turns)
    figures["figure_8"] = Figure(figsize=(10, 8), layout="constrained")
    top, middle, bottom = figures["figure_8"].subplots(3, sharex=True)
    plot_layer(found, "level", ax=top).set_title("Two voices taking turns")
    plot_layer(found, "entropy", ax=middle).set_title("Entropy map")
    axes(bottom).fill_between(found.times, found.tracking, step="mid", alpha=0.3, label="chance of tracking")
    bottom.vlines(found.edges, 0, 1, "black", label="entropy edges")
    bottom.plot(switches, np.full(len(switches), 1.05), "rv", label="true switches")
    bottom.set(xlabel="Time (s)", ylim=(0, 1.35))
    bottom.legend(ncols=3, loc="upper right", frameon=False)
    return figures
