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
from ..inference.progress import bar, hidden
from ..models import GTF, ISNMF, ISTNMF, LocalGaussian
from ..tasks import denoise, inpaint
from . import reporting
from .comparison.ranking import compare, conclusion
from .comparison.scores import hide_blocks
from .measures import metrics
from .papers import trials
from .plots import basic as plots
from .plots.comparisons import plot_comparison
from .reporting import QUALITY, Part, zoom

SNR_DB = 10.0
GAPS = [(start, start + 0.012) for start in (0.35, 0.66, 1.31)]
BANKS = {"6 bands": (GTF(6), "nuts"), "1 band": (GTF(1), "svi")}
FAMILY = {
    "GTF": (GTF(4), None),
    "IS-NMF": (ISNMF(8), None),
    "IS-tNMF": (ISTNMF(8), None),
}
PAN = (15.0, 45.0, 75.0)
COUNTS = {f"{count} sources": (LocalGaussian(count), "vb") for count in (2, 3)}
_SOUNDS = ("noisy.wav", "restored.wav", "dropouts.wav", "filled.wav")


class Outcome(NamedTuple):
    banks: pd.DataFrame
    family: pd.DataFrame
    mixture: pd.DataFrame
    restoration: dict[str, dict[str, float]]
    files: list[Path]


class _Contest(NamedTuple):
    table: pd.DataFrame
    best: Part


def run(folder: Path, seed: int, say: Callable[[str], None]) -> Outcome:
    """Denoise and fill dropouts; then compare filter banks, numbers of voices and model families.

    Each result is told as soon as it is known, and the quickest comes first. The families take as long
    as all the rest, so another process fits them meanwhile.
    """
    page, picture, *sounds = files = [
        check_output(folder / name) for name in ("report.html", "overview.png", *_SOUNDS)
    ]
    clean = example("speech").cut(0.1, 1.9)
    second, word = clean.cut(0.2, 1.2), clean.cut(0.2, 0.8)
    noisy, noise_sd = trials.add_noise(clean, SNR_DB, np.random.default_rng(seed))
    holed, restoration = clean.with_gaps(GAPS), {}
    # Two restorations; each contest's fits, its comparison and its figures; the families; the report.
    stages = 2 + sum(len(entries) + 2 for entries in (BANKS, COUNTS)) + 2
    with (
        _meanwhile(_families, second, seed) as families,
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
        banks = _contest(BANKS, word, word, seed, begin, say)
        banks.table.attrs["subject"] = "How many bands does a filter bank need?"
        counts = _contest(COUNTS, hide_blocks(_mixture(), seed=seed), clean, seed, begin, say)
        counts.table.attrs["subject"] = "How many voices are in a stereo mixture of three?"
        parts = [
            reporting.restoration("Denoising", *denoising, clean),
            reporting.restoration("Filling dropouts", *filling, clean),
        ]
        begin(f"Fitting and comparing {', '.join(FAMILY)}")
        family = families()
        say("  " + conclusion(family.table))
        begin("Writing the report")
        tables = [family.table, banks.table, counts.table]
        reporting.write(page, "Models of speech", tables, parts, [family.best, banks.best, counts.best])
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
) -> _Contest:
    """The report shows only the best fit in detail."""
    fits = {}
    for name, (model, method) in entries.items():
        begin(f"Fitting {name}")
        fits[name] = fit(model, clip, method, seed=seed)
    begin("Comparing the fits")
    table = compare(fits, max_draws=50 if len(clip.hidden) else 100)
    say("  " + conclusion(table))
    begin("Checking the best fit, and drawing it")
    best = table.index[0]
    return _Contest(table, reporting.section(best, fits[best], clean))


def _families(clean: Clip, seed: int) -> _Contest:
    return _contest(FAMILY, hide_blocks(clean, seed=seed), clean, seed, lambda _: None, lambda _: None)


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
    plot_comparison(table, ax=bottom["comparison"]).set_title("Which model predicts best?")
    return figure
