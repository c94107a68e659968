"""What the papers' experiments share: their settings, their findings, and writing those out."""

import importlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from ...audio import InputError
from ...audio.output import check_output, whole_file
from ...tasks import Workers
from ..plots.basic import save_figure

MODULES = {
    "denoising": "reproduce_restoration",
    "inpainting": "reproduce_restoration",
    "sqam": "reproduce_sqam",
    "separation": "reproduce_separation",
    "binaural": "reproduce_binaural",
    "deformation": "reproduce_deformation",
    "recognition": "reproduce_recognition",
}


class Experiment(NamedTuple):
    """`data` is a folder of recordings, or None for the bundled ones. `quick` asks for a small run."""

    name: str
    data: Path | None
    quick: bool
    seed: int
    workers: Workers
    say: Callable[[str], None]


class Findings(NamedTuple):
    """Each by name. `tables` are shown and saved, and `details` only saved."""

    tables: dict[str, pd.DataFrame]
    figures: dict[str, Figure]
    details: dict[str, pd.DataFrame]


def run(setup: Experiment, folder: Path) -> tuple[dict[str, pd.DataFrame], list[Path]]:
    """Repeat an experiment, and write its tables as CSV and its figures as PNG."""
    check_output(folder / "scores.csv")
    if setup.data is not None and not setup.data.is_dir():
        raise InputError(f"There is no folder {setup.data}. Check the path.")
    found: Findings = importlib.import_module(f".{MODULES[setup.name]}", __package__).run(setup)
    files = []
    for name, figure in found.figures.items():
        files.append(folder / f"{name}.png")
        save_figure(files[-1], figure)
    for name, table in (found.details | found.tables).items():
        files.append(folder / f"{name}.csv")
        with whole_file(files[-1]) as temporary:
            table.map(_as_text).rename(columns=_as_text).to_csv(temporary, index=False)
    return found.tables, files


def _as_text(value: Any) -> Any:
    """A spreadsheet would run a folder name that looks like a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@")) else value
