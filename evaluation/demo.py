"""The main job, end to end, on bundled speech."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..audio import Clip, example, save
from ..audio.output import check_output, whole_file
from ..inference import Posterior, Signal, fit
from ..models import GTF
from . import metrics, plots
from .comparison import compare
from .reporting import report, restoration_panels

SNR_DB = 10.0
GAPS = [(start, start + 0.006) for start in (0.44, 0.78, 1.22, 1.75, 2.25, 2.6)]
CANDIDATES = {
    "8 bands (NUTS)": (GTF(bands=8), "nuts"),
    "16 bands (SVI)": (GTF(bands=16), "svi"),
    "16 bands (Kalman)": (GTF(bands=16), "kalman"),
    "40 fixed bands (MAP)": (GTF(bands=40, bank="fixed"), "map"),
}
FILES = ("report.html", "damaged.wav", "restored.wav", "overview.png")


class Outcome(NamedTuple):
    table: pd.DataFrame
    restoration: dict[str, float]
    files: list[Path]


def run(folder: Path, seed: int, say: Callable[[str], None]) -> Outcome:
    """Compare models on noisy speech, then let the best restore a copy that also has dropouts."""
    page, damaged_file, restored_file, picture = files = [check_output(folder / name) for name in FILES]
    clean = example("speech")
    noise = np.random.default_rng(seed).normal(0, clean.samples.std() * 10 ** (-SNR_DB / 20), len(clean))
    noisy = Clip(clean.samples + noise, clean.rate)
    fits: dict[str, Posterior] = {}
    for name, (model, method) in CANDIDATES.items():
        say(f"Fitting {name}")
        fits[name] = fit(model, noisy, method, seed=seed)
    say("Comparing the fits")
    table = compare(fits)

    say("Restoring a copy with dropouts")
    damaged = noisy.with_gaps(GAPS)
    restored = fit(CANDIDATES[table.index[0]][0], damaged, "kalman", seed=seed)
    signal = restored.signal
    assert signal is not None
    say("Writing the report")
    fits[f"The best model, on a copy with {len(GAPS)} dropouts"] = restored
    report(fits, page, table=table, clean=clean, title=f"Speech in white noise at {SNR_DB:g} dB SNR")
    save(damaged_file, damaged)
    save(restored_file, signal.clip)
    with whole_file(picture) as temporary:
        _overview(table, damaged, signal, clean).savefig(temporary, format="png", dpi=90)
    restoration = {
        "input_snr_db": metrics.snr(clean, damaged),
        "output_snr_db": metrics.snr(clean, signal),
        "coverage_90": metrics.coverage(clean, signal),
    }
    return Outcome(table, restoration, files)


def _overview(table: pd.DataFrame, damaged: Clip, signal: Signal, clean: Clip) -> Figure:
    figure = Figure(figsize=(12, 5.2), layout="constrained")
    grid = figure.add_gridspec(2, 1)
    top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    axes = top.subplot_mosaic([["input", "restored"]])
    axes |= bottom.subplot_mosaic([["waveform", "comparison"]], width_ratios=[2, 1])
    restoration_panels(axes, damaged, signal, clean)
    plots.plot_comparison(table, ax=axes["comparison"]).set_title("Which model predicts best?")
    return figure
