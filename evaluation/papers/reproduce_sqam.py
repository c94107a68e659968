"""Our rows beside published tables of gaps and clipping in the EBU's SQAM excerpts. See docs/reproduction.md."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.optimize import brentq

from ...audio import Clip, InputError, load
from ...tasks import inpaint, repair
from ..measures import baselines, metrics
from . import trials
from .experiments import Experiment, Findings

OURS = "audiobayes"
JANSSEN: dict[str, dict[str, Any]] = {
    "Janssen, tuned on other music": {"order_ms": 16, "context_ms": 128, "rounds": 10},
    "Janssen, of high order": {"order_ms": 48, "context_ms": 192, "rounds": 10},
}
INPUT_SDR = 10  # dB
_PLACE = ["signal", "gap_ms", "gap", "start", "stop"]


def run(setup: Experiment) -> Findings:
    if setup.data is None:
        raise InputError("The SQAM excerpts are not bundled. Give --data a folder that holds sqam/.")
    folder = setup.data / "sqam"
    gaps = _table(folder / "published_inpainting.csv", _PLACE)
    clipping = _table(
        folder / "published_declipping.csv", ["metric", "method", "signal", "input_sdr_db", "value"]
    )
    names = sorted(set(gaps.signal))[: 1 if setup.quick else None]
    gaps = gaps[gaps.signal.isin(names) & (gaps.gap_ms <= (10 if setup.quick else np.inf))]
    clipping = clipping[
        (clipping.metric == "dSDR_clipped")
        & clipping.signal.isin(names)
        & clipping.input_sdr_db.eq(INPUT_SDR)
    ]

    setup.say(f"Clipping {len(names)} excerpts, and filling {len(gaps)} gaps")
    cases = [(name, INPUT_SDR) for name in names]
    declipped = pd.DataFrame(setup.workers.map(partial(_declipped, folder, setup.seed), cases, "excerpts"))
    sets = [rows for _, rows in gaps.groupby(["signal", "gap_ms"])]
    gaps = pd.concat(setup.workers.map(partial(_filled, folder, setup.seed), sets, "sets of gaps"))

    by_length = gaps.drop(columns=["signal", "gap", "start", "stop"]).groupby("gap_ms").mean().T
    by_level = pd.concat([clipping, declipped]).pivot_table("value", "method", "input_sdr_db")
    by_level.loc["coverage"] = declipped.groupby("input_sdr_db").coverage.mean()
    tables = {"gaps": _ranked(by_length, "ms"), "clipping": _ranked(by_level, "dB")}
    return Findings(tables, {"gaps": _figure(by_length)}, {"each_gap": gaps, "each_clipped": declipped})


def _table(path: Path, columns: list[str]) -> pd.DataFrame:
    try:
        table = pd.read_csv(path)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read the published table {path}: {error}. Check --data.") from error
    if lacking := [name for name in columns if name not in table]:
        raise InputError(f"{path} has no column {lacking[0]!r}. It needs {', '.join(columns)}.")
    return table


def _filled(folder: Path, seed: int, rows: pd.DataFrame) -> pd.DataFrame:
    """The gaps of one length in one excerpt are all missing at once, as they were for the published methods."""
    clean = load(folder / f"{rows.signal.iloc[0]}.flac")
    times = np.arange(len(clean))
    each = [(times >= start) & (times < stop) for start, stop in zip(rows.start, rows.stop, strict=True)]
    holed = Clip(clean.samples, clean.rate, ~np.any(each, axis=0))
    ours = inpaint(holed, seed=seed, progress=False)
    fills: dict[str, Any] = {
        name: baselines.janssen(holed, **settings) for name, settings in JANSSEN.items()
    } | {OURS: ours}
    scores = {name: [metrics.snr(clean, fill, gap) for gap in each] for name, fill in fills.items()}
    return rows.assign(**scores, coverage=[metrics.coverage(clean, ours, where=gap) for gap in each])


def _declipped(folder: Path, seed: int, case: tuple[str, int]) -> dict[str, Any]:
    """`repair` is not told the level. The gain is counted on the clipped samples."""
    clean = load(folder / f"{case[0]}.flac")
    peak = np.abs(clean.samples).max()
    level = brentq(
        lambda level: metrics.snr(clean, trials.clipped(clean, level)) - case[1], 1e-6 * peak, 0.999 * peak
    )
    cut, where = trials.clipped(clean, level), np.abs(clean.samples) > level
    found = repair(cut, seed=seed, progress=False)
    gain = metrics.snr(clean, found, where) - metrics.snr(clean, cut, where)
    row = {"method": OURS, "signal": case[0], "input_sdr_db": case[1], "value": gain}
    return row | {"coverage": metrics.coverage(clean, found, where=where)}


def _ranked(table: pd.DataFrame, unit: str) -> pd.DataFrame:
    """Best first, and last the coverage of our 90% intervals."""
    table = (
        table.rename(columns=lambda value: f"{value:g} {unit}")
        .rename_axis(columns=None)
        .assign(mean=table.mean(axis=1))
    )
    order = [*table.drop("coverage").sort_values("mean", ascending=False).index, "coverage"]
    return table.loc[order].rename({"coverage": "our coverage"}).rename_axis("method").reset_index()


def _figure(by_length: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes, named = figure.subplots(), [name for name in (OURS, *JANSSEN, "Janssen") if name in by_length.index]
    for index, (_, row) in enumerate(by_length.drop([*named, "coverage"]).iterrows()):
        axes.plot(row, color="0.75", label=None if index else "The other published methods")
    for name in named:
        axes.plot(
            by_length.loc[name], marker="o", label="Janssen, as published" if name == "Janssen" else name
        )
    axes.set(xlabel="Length of the gap (ms)", ylabel="Mean SNR in the gap (dB)")
    axes.legend()
    return figure
