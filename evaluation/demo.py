"""The main job, end to end, on bundled speech."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..audio import Clip, example, save
from ..audio.output import check_output, whole_file
from ..inference import Posterior, Signal, fit
from ..inference.core.progress import bar
from ..models import GTF, GTFTNMF, ISNMF, ISTNMF, LocalGaussian
from ..tasks import denoise, inpaint
from .comparison.ranking import compare
from .comparison.scores import hide_blocks
from .measures import metrics
from .papers import trials
from .plots import basic as plots
from .reporting import QUALITY, report, verdict, zoom

SNR_DB = 10.0
GAPS = [(start, start + 0.012) for start in (0.35, 0.66, 1.31, 1.61)]
BANKS = {
    "8 bands (NUTS)": (GTF(bands=8), "nuts"),
    "12 bands (SVI)": (GTF(bands=12), "svi"),
    "40 fixed bands (MAP)": (GTF(bands=40, bank="fixed"), "map"),
}
FAMILY = {
    "GTF": (GTF(bands=12), "svi"),
    "IS-NMF": (ISNMF(components=12), "svi"),
    "IS-tNMF": (ISTNMF(components=12), "svi"),
    "GTF-tNMF": (GTFTNMF(bands=30, components=12), "svi"),
}
# GTF starts close to its posterior, and each of its steps is a Kalman filter. The others' steps are cheap.
_STEPS = {"GTF": 60, "IS-tNMF": 1000, "GTF-tNMF": 800}
PAN = (15.0, 45.0, 75.0)
COUNTS = {f"{count} sources": (LocalGaussian(count), "vb") for count in (2, 3, 4)}
_SOUNDS = ("noisy.wav", "restored.wav", "dropouts.wav", "filled.wav")


class Outcome(NamedTuple):
    banks: pd.DataFrame
    family: pd.DataFrame
    mixture: pd.DataFrame
    restoration: dict[str, dict[str, float]]
    files: list[Path]


def run(folder: Path, seed: int, say: Callable[[str], None]) -> Outcome:
    """Denoise and fill dropouts; then compare filter banks, model families and numbers of voices.

    Each result is told as soon as it is known, and the quickest comes first.
    """
    files = [check_output(folder / name) for name in ("report.html", "overview.png", *_SOUNDS)]
    stages = 3 + sum(len(entries) + 1 for entries in (BANKS, FAMILY, COUNTS))
    with bar("demo", stages, None) as advance:

        @contextmanager
        def stage(doing: str) -> Iterator[None]:
            say(doing)
            yield
            advance(1)

        return _run(files, seed, say, stage)


def _run(
    files: list[Path], seed: int, say: Callable[[str], None], stage: Callable[[str], AbstractContextManager]
) -> Outcome:
    clean = example("speech").cut(0.1, 1.9)
    noisy, noise_sd = trials.add_noise(clean, SNR_DB, np.random.default_rng(seed))
    holed, restoration = clean.with_gaps(GAPS), {}

    def restored(name: str, task: Callable[..., Signal], damaged: Clip, **known: Any) -> tuple[Clip, Signal]:
        with stage(name.capitalize()):
            signal = task(damaged, seed=seed, **known)
        restoration[name] = metrics.restoration(clean, damaged, signal)
        say("  " + QUALITY.format(**restoration[name]))
        return damaged, signal

    def contest(
        entries: dict[str, Any], clip: Clip, **inputs: Any
    ) -> tuple[dict[str, Posterior], pd.DataFrame]:
        fits = {}
        for name, (model, method) in entries.items():
            with stage(f"Fitting {name}"):
                fits[name] = fit(
                    model, clip, method, seed=seed, draws=250, warmup=200, steps=_STEPS.get(name), **inputs
                )
        with stage("Comparing the fits"):
            table = compare(fits, max_draws=50 if len(clip.hidden) else 200)
        say("  " + verdict(table))
        return fits, table

    denoising = restored("denoising", denoise, noisy, noise_sd=noise_sd, kind="speech")
    filling = restored("inpainting", inpaint, holed)
    banks, bank_table = contest(BANKS, noisy)
    family, family_table = contest(FAMILY, hide_blocks(noisy, fraction=0.1, seed=seed), noise_sd=noise_sd)
    counts, count_table = contest(COUNTS, hide_blocks(_mixture(), seed=seed))
    count_table.attrs["subject"] = "How many voices are in a stereo mixture of three? A comparison"
    best, tables = count_table.index[0], [bank_table, family_table, count_table]
    with stage("Writing the report"):
        _write(
            files,
            banks | family | {f"Three voices, as {best}": counts[best]},
            tables,
            clean,
            denoising,
            filling,
        )
    return Outcome(bank_table, family_table, count_table, restoration, files)


def _write(
    files: list[Path],
    fits: dict[str, Posterior],
    tables: list[pd.DataFrame],
    clean: Clip,
    denoising: tuple[Clip, Signal],
    filling: tuple[Clip, Signal],
) -> None:
    page, picture, *sounds = files
    report(
        fits,
        page,
        table=tables,
        restorations={"Denoising": denoising, "Filling dropouts": filling},
        clean=clean,
        title=f"Speech in white noise at {SNR_DB:g} dB SNR",
    )
    for path, sound in zip(sounds, (*denoising, *filling), strict=True):
        save(path, sound)
    with whole_file(picture) as temporary:
        _overview(tables[1], clean, denoising, filling).savefig(temporary, format="png", dpi=90)


def _mixture() -> Clip:
    """The three bundled voices, equally loud, from the left, the centre and the right."""
    voices = np.array(
        [example(name).cut(0.5, 3.0).samples for name in ("speech", "speech_male", "audiobook")]
    )
    gains = np.array([np.cos(np.radians(PAN)), np.sin(np.radians(PAN))])
    return Clip(0.05 * gains @ (voices / voices.std(axis=1, keepdims=True)), 16000)


def _overview(
    table: pd.DataFrame, clean: Clip, denoising: tuple[Clip, Signal], filling: tuple[Clip, Signal]
) -> Figure:
    figure = Figure(figsize=(12, 5.2), layout="constrained")
    grid = figure.add_gridspec(2, 1)
    top = figure.add_subfigure(grid[0]).subplot_mosaic([["Noisy speech", "Posterior mean"]])
    bottom = figure.add_subfigure(grid[1]).subplot_mosaic([["gap", "comparison"]], width_ratios=[2, 1])
    top_db = 10 * np.log10(plots.spectrogram(clean)[0].max())
    for (title, ax), sound in zip(top.items(), denoising, strict=True):
        plots.plot_spectrogram(sound, top_db=top_db, ax=ax).set_title(str(title))  # type: ignore[arg-type]
    zoom(bottom["gap"], *filling, clean)
    plots.plot_comparison(table, ax=bottom["comparison"]).set_title("Which model predicts best?")
    return figure
