"""The main job, end to end, on bundled speech."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib.externals import loky
from matplotlib.figure import Figure

from ..audio import Clip, example, save
from ..audio.output import check_output, whole_file
from ..inference import Signal, fit
from ..inference.core.progress import bar, hidden
from ..models import GTF, GTFTNMF, ISNMF, ISTNMF, LocalGaussian
from ..tasks import denoise, inpaint
from . import reporting
from .comparison.ranking import compare
from .comparison.scores import hide_blocks
from .measures import metrics
from .papers import trials
from .plots import basic as plots
from .reporting import QUALITY, Part, verdict, zoom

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


class _Contest(NamedTuple):
    table: pd.DataFrame
    sections: list[Part]


def run(folder: Path, seed: int, say: Callable[[str], None]) -> Outcome:
    """Denoise and fill dropouts; then compare filter banks, numbers of voices and model families.

    Each result is told as soon as it is known, and the quickest comes first. The families take as long
    as all the rest, so another process fits them meanwhile.
    """
    page, picture, *sounds = files = [
        check_output(folder / name) for name in ("report.html", "overview.png", *_SOUNDS)
    ]
    clean = example("speech").cut(0.1, 1.9)
    noisy, noise_sd = trials.add_noise(clean, SNR_DB, np.random.default_rng(seed))
    holed, restoration = clean.with_gaps(GAPS), {}
    # Two restorations; each contest's fits, its comparison and its figures; the families; the report.
    stages = 2 + sum(len(entries) + 2 for entries in (BANKS, COUNTS)) + 2
    with (
        _meanwhile(_families, clean, noisy, noise_sd, seed) as families,
        bar("demo", stages, None) as advance,
    ):

        def begin(doing: str) -> None:
            advance(1)
            say(doing)

        def restored(
            name: str, task: Callable[..., Signal], damaged: Clip, **known: Any
        ) -> tuple[Clip, Signal]:
            begin(name.capitalize())
            signal = task(damaged, seed=seed, **known)
            restoration[name] = metrics.restoration(clean, damaged, signal)
            say("  " + QUALITY.format(**restoration[name]))
            return damaged, signal

        denoising = restored("denoising", denoise, noisy, noise_sd=noise_sd, kind="speech")
        filling = restored("inpainting", inpaint, holed)
        banks = _contest(BANKS, noisy, clean, seed, begin, say)
        counts = _contest(COUNTS, hide_blocks(_mixture(), seed=seed), clean, seed, begin, say)
        counts.table.attrs["subject"] = "How many voices are in a stereo mixture of three? A comparison"
        parts = [
            reporting.restoration("Denoising", *denoising, clean),
            reporting.restoration("Filling dropouts", *filling, clean),
        ]
        begin(f"Fitting and comparing {', '.join(FAMILY)}")
        family = families()
        say("  " + verdict(family.table))
        begin("Writing the report")
        tables, title = (
            [banks.table, family.table, counts.table],
            f"Speech in white noise at {SNR_DB:g} dB SNR",
        )
        reporting.write(page, title, tables, parts, banks.sections + family.sections + counts.sections)
        for path, sound in zip(sounds, (*denoising, *filling), strict=True):
            save(path, sound)
        with whole_file(picture) as temporary:
            _overview(family.table, clean, denoising, filling).savefig(temporary, format="png", dpi=90)
    return Outcome(banks.table, family.table, counts.table, restoration, files)


def _contest(
    entries: dict[str, Any],
    clip: Clip,
    clean: Clip,
    seed: int,
    begin: Callable[[str], Any],
    say: Callable[[str], Any],
    **inputs: Any,
) -> _Contest:
    """Of the fits of a mixture, the report shows only the best."""
    fits, draws = {}, 100 if len(clip.hidden) else 250
    for name, (model, method) in entries.items():
        begin(f"Fitting {name}")
        fits[name] = fit(
            model, clip, method, seed=seed, draws=draws, warmup=200, steps=_STEPS.get(name), **inputs
        )
    begin("Comparing the fits")
    table = compare(fits, max_draws=50 if len(clip.hidden) else 100)
    say("  " + verdict(table))
    begin("Checking the fits, and drawing them")
    shown = fits if clip.channels == 1 else {f"Three voices, as {table.index[0]}": fits[table.index[0]]}
    return _Contest(table, [reporting.section(name, posterior, clean) for name, posterior in shown.items()])


def _families(clean: Clip, noisy: Clip, noise_sd: float, seed: int) -> _Contest:
    clip = hide_blocks(noisy, fraction=0.1, seed=seed)
    return _contest(FAMILY, clip, clean, seed, lambda _: None, lambda _: None, noise_sd=noise_sd)


@contextmanager
def _meanwhile(function: Callable[..., Any], *arguments: Any) -> Iterator[Callable[[], Any]]:
    """Start the call on another core, if there is one. Yield a function that waits for it and gives its warnings."""

    def quietly() -> tuple[Any, list[Any]]:
        with hidden(), warnings.catch_warnings(record=True) as caught:
            return function(*arguments), [one.message for one in caught]

    def result() -> Any:
        found, messages = running.result()
        for message in messages:
            warnings.warn(message, stacklevel=2)
        return found

    if loky.cpu_count() == 1:
        yield lambda: function(*arguments)
        return
    helper = loky.get_reusable_executor(1)  # which the command line has started already
    try:
        running = helper.submit(quietly)
        yield result
    finally:
        helper.shutdown(kill_workers=True)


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
