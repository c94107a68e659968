"""The main job, end to end, on bundled speech."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..audio import Clip, example, save
from ..audio.output import check_output, whole_file
from ..inference import Posterior, Signal, fit
from ..models import GTF, GTFTNMF, ISNMF, ISTNMF, LocalGaussian
from ..tasks import denoise, inpaint
from .comparison.ranking import compare
from .comparison.scores import hide_blocks
from .measures import metrics
from .papers import trials
from .plots import basic as plots
from .reporting import report, zoom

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
    """Compare filter banks, model families and numbers of voices; then denoise, and fill dropouts."""
    page, picture, *sounds = files = [
        check_output(folder / name) for name in ("report.html", "overview.png", *_SOUNDS)
    ]
    clean = example("speech").cut(0.1, 1.9)
    noisy, noise_sd = trials.add_noise(clean, SNR_DB, np.random.default_rng(seed))

    def contest(
        entries: dict[str, Any], clip: Clip, **inputs: Any
    ) -> tuple[dict[str, Posterior], pd.DataFrame]:
        fits = {}
        for name, (model, method) in entries.items():
            say(f"Fitting {name}")
            fits[name] = fit(
                model, clip, method, seed=seed, draws=250, warmup=200, steps=_STEPS.get(name), **inputs
            )
        say("Comparing the fits")
        return fits, compare(fits, max_draws=50 if len(clip.hidden) else 200)

    banks, bank_table = contest(BANKS, noisy)
    family, family_table = contest(FAMILY, hide_blocks(noisy, fraction=0.1, seed=seed), noise_sd=noise_sd)
    counts, count_table = contest(COUNTS, hide_blocks(_mixture(), seed=seed))
    count_table.attrs["subject"] = "How many voices are in a stereo mixture of three? A comparison"
    best = count_table.index[0]
    say("Denoising, and filling dropouts")
    holed = clean.with_gaps(GAPS)
    denoised, filled = denoise(noisy, noise_sd=noise_sd, seed=seed), inpaint(holed, seed=seed)

    say("Writing the report")
    report(
        banks | family | {f"Three voices, as {best}": counts[best]},
        page,
        table=[bank_table, family_table, count_table],
        restorations={"Denoising": (noisy, denoised), "Filling dropouts": (holed, filled)},
        clean=clean,
        title=f"Speech in white noise at {SNR_DB:g} dB SNR",
    )
    for path, sound in zip(sounds, (noisy, denoised.clip, holed, filled.clip), strict=True):
        save(path, sound)
    with whole_file(picture) as temporary:
        _overview(family_table, clean, (noisy, denoised), (holed, filled)).savefig(
            temporary, format="png", dpi=90
        )
    restoration = {
        "denoising": metrics.restoration(clean, noisy, denoised),
        "inpainting": metrics.restoration(clean, holed, filled),
    }
    return Outcome(bank_table, family_table, count_table, restoration, files)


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
