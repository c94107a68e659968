"""A self-contained HTML report of one or several fits."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..audio import Clip, InputError
from ..audio.clip import player, runs
from ..audio.output import PathLike, check_output, whole_file
from ..inference import Posterior, Signal
from .checks.diagnostics import diagnose
from .checks.predictive import PredictiveCheck, makes_sound, predictive_check
from .comparison.ranking import TIED, compare, conclusion, readable, scores
from .measures import metrics
from .plots import basic as plots
from .plots.checks import plot_check, plot_trace
from .plots.comparisons import plot_comparison, plot_difference
from .plots.sources import plot_masks

QUALITY = (
    "SNR goes from {input_snr_db:.1f} dB to {output_snr_db:.1f} dB, "
    "and the 90% intervals cover {coverage_90:.0%} of the clean samples."
)
_ZOOM_SECONDS = 0.03
_SPECTROGRAM_FRAMES = 800
_CHECKED_SECONDS = 30.0
_HEADINGS = {
    "name": "Fit",
    "group": "Recordings",
    "method": "Method",
    "log_evidence": "Log evidence",
    "se": "±",
    "probability": "Probability",
    "mc_se": "Monte Carlo error",
    "elpd_diff": "Behind the best",
    "diff_se": "±",
    "verdict": "Verdict",
    "weight": "Weight",
    "r_hat_max": "R-hat",
    "seconds": "Seconds",
    "chosen": "Chosen",
}

Part = dict[str, Any]
"""A finished part of the page, as text and numbers that another process can send."""


def report(
    fits: Posterior | Mapping[str, Posterior],
    path: PathLike,
    *,
    table: pd.DataFrame | Sequence[pd.DataFrame] | None = None,
    restorations: Mapping[str, tuple[Clip, Signal]] | None = None,
    clean: Clip | None = None,
    title: str = "audiobayes report",
) -> None:
    """Write one HTML file that works offline.

    It opens with the comparison and what to distrust. Diagnostics, figures and audio are folded under each fit.

    Args:
        fits: A posterior, or several by name.
        table: The result of `compare` or `cross_validate`, or several. With several fits and none, they are
            compared here if they can be.
        restorations: By name, the input and the result of `denoise` or `inpaint`.
        clean: The true signal, if known, to measure each restoration against.
    """
    check_output(path)
    named = {fits.label: fits} if isinstance(fits, Posterior) else fits
    comparable = not any(
        one.model is None or ((one.marginals or one.separable) and not one.hides) for one in named.values()
    )
    table = compare(named) if table is None and len(named) > 1 and comparable else table
    tables = [] if table is None else [table] if isinstance(table, pd.DataFrame) else table
    sections = [section(str(name), posterior, clean) for name, posterior in named.items()]
    restored = [restoration(name, *pair, clean) for name, pair in (restorations or {}).items()]
    write(path, title, tables, restored, sections)


def write(
    path: PathLike, title: str, tables: Sequence[pd.DataFrame], restorations: list[Part], sections: list[Part]
) -> None:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template = environment.from_string(Path(__file__).with_name("report.html").read_text(encoding="utf-8"))
    page = template.render(
        title=title,
        comparisons=[_comparison(one) for one in tables],
        doubts=_doubts(tables, sections),
        restorations=restorations,
        sections=sections,
    )
    with whole_file(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")


def _comparison(table: pd.DataFrame) -> dict[str, Any]:
    along = "scores" in table.attrs and "group" not in table.index.names and len(table) > 1
    figure = Figure(figsize=(12, max(2.2, 1 + 0.3 * len(table))), layout="constrained")
    panels = figure.subplots(1, 1 + along, squeeze=False, width_ratios=[2, 3][: 1 + along])[0]
    plot_comparison(table, ax=panels[0])
    if along:
        plot_difference(scores(table), ax=panels[1])
    shown = readable(table).reset_index().rename(columns=_HEADINGS)
    return {
        "subject": table.attrs.get("subject", "Which model is best?"),
        "by_evidence": "log_evidence" in table,
        "answer": conclusion(table),
        "table": Markup(shown.to_html(index=False, border=0)),
        "figure": plots.data_url(figure),
    }


def _doubts(tables: Sequence[pd.DataFrame], sections: list[Part]) -> dict[str, list[str]]:
    """For each fit that has any: what its checks found, and what else its row of a table warns of."""
    found = {part["name"]: list(part["doubts"]) for part in sections}
    for table in tables:
        for row, warning in table.warning.items():
            own = found.setdefault(", ".join(map(str, row)) if table.index.nlevels > 1 else str(row), [])
            for told in (*own, TIED):
                warning = warning.replace(told, "")
            own += filter(None, [warning.strip()])
    return {name: own for name, own in found.items() if own}


def restoration(name: str, clip: Clip, signal: Signal, clean: Clip | None) -> Part:
    return {"name": name} | _media(clip, signal, clean)


def section(name: str, posterior: Posterior, clean: Clip | None) -> Part:
    diagnosis, sounding = (
        diagnose(posterior, loo=False),
        posterior.model is not None and makes_sound(posterior.program),
    )
    brief = sounding and posterior.data.duration <= _CHECKED_SECONDS
    check = predictive_check(posterior, replicas=20) if brief else None
    part = {
        "name": name,
        "posterior": {field: getattr(posterior, field) for field in ("label", "method", "seed", "seconds")},
        "verdict": diagnosis.verdict or "a point estimate",
        "doubts": [*diagnosis.problems, *([] if check is None or check.ok else [check.conclusion])],
        "diagnosis": Markup(diagnosis._repr_html_()),
        "check": check and check.conclusion,
        "checks": _checks(posterior, check),
        "parameters": Markup(posterior.summary(max_rows=130).to_html(float_format="{:.5g}".format, border=0)),
    }
    if isinstance(posterior.data, Clip) and posterior.separable:
        return part | _sources(posterior)
    if not isinstance(posterior.data, Clip) or posterior.signal is None:
        players = {"Input": Markup(player(posterior.data))} if isinstance(posterior.data, Clip) else {}
        return part | {"players": players, "quality": None, "figure": _marginals(posterior)}
    return part | _media(posterior.data, posterior.signal, clean, posterior)


def _checks(posterior: Posterior, check: PredictiveCheck | None) -> str | None:
    """How the method ran, and whether replicas resemble the recording."""
    names = [] if check is None else list(check.curves)
    figure, panels = _panels([["trace"] * len(names), names] if names else [["trace"]])
    try:
        plot_trace(posterior, ax=panels["trace"]).set_title(
            "The worst-mixing element" if posterior.convergence else "Progress"
        )
    except InputError:  # draws that never move, which the diagnosis reports
        return None
    for name, verdict in () if check is None else check.table.verdict.items():
        plot_check(check, name, ax=panels[name]).set_title(f"{name.capitalize()}: {verdict}")  # type: ignore[arg-type]
    return plots.data_url(figure)


def _panels(layout: Any) -> tuple[Figure, dict[str, Axes]]:
    """With fixed margins, since fitting them to the labels takes longer than all the drawing."""
    height = 2.9 * len(layout)
    figure = Figure(figsize=(12, height))
    margins = {"left": 0.09, "right": 0.985, "bottom": 0.5 / height, "top": 1 - 0.3 / height}
    spaces = {"hspace": 0.42, "wspace": 0.1 * len(layout[0])}
    return figure, figure.subplot_mosaic(layout, gridspec_kw=margins | spaces)


def _sources(posterior: Posterior) -> dict[str, Any]:
    images = posterior.sources.images
    sounds = {"Input": posterior.data} | {
        f"Source {index}": image.clip for index, image in enumerate(images, 1)
    }
    figure = Figure(figsize=(12, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    plots.plot_spectrogram(posterior.data, ax=left).set_title("Input")
    plot_masks(posterior.sources, ax=right).set_title("Whose each bin is")
    players = {
        label: Markup(player(sound if sound.channels == 2 else sound.mono()))
        for label, sound in sounds.items()
    }
    return {"players": players, "quality": None, "figure": plots.data_url(figure)}


def _marginals(posterior: Posterior) -> str | None:
    """The most probable value of each discrete site on a grid."""
    grids = {name: one.argmax(axis=2) for name, one in posterior.marginals.items() if one.ndim == 3}
    if not grids:
        return None
    figure = Figure(figsize=(12, 3.2), layout="constrained")
    for ax, (name, grid) in zip(figure.subplots(1, len(grids), squeeze=False)[0], grids.items(), strict=True):
        rows, columns = (
            posterior.coords.get(dim, np.arange(size))
            for dim, size in zip(posterior.dims[name], grid.shape, strict=True)
        )
        ax.pcolormesh(columns, rows, grid, cmap="RdBu_r", vmin=0, vmax=posterior.marginals[name].shape[2] - 1)
        labels = ("Time (s)", "Frequency (Hz)") if posterior.coords else ("Frame", "Bin")
        ax.set(title=f"{name}: blue is down, red is up", xlabel=labels[0], ylabel=labels[1])
    return plots.data_url(figure)


def _media(
    clip: Clip, signal: Signal, clean: Clip | None, posterior: Posterior | None = None
) -> dict[str, Any]:
    """Players, a figure, and a sentence on quality."""
    sounds, quality = {"Input": clip, "Posterior mean": signal.clip}, None
    if clean is not None:
        sounds["Clean"] = clean
        quality = ("" if signal.sd.all() else "Within the gaps: ") + QUALITY.format(
            **metrics.restoration(clean, clip, signal)
        )
    layout = [["input", "restored"], ["waveform", "waveform"]]
    if posterior is not None and plots.has_filter_bank(posterior):
        layout = [["input", "restored"], ["power", "spread"], ["waveform", "bank"]]
    figure, axes = _panels(layout)
    top_db = 10 * np.log10(plots.spectrogram(clip)[0].max() + 1e-300)
    plots.plot_spectrogram(clip, top_db=top_db, ax=axes["input"]).set_title("Input")
    plots.plot_spectrogram(signal, top_db=top_db, ax=axes["restored"]).set_title("Posterior mean")
    zoom(axes["waveform"], clip, signal, clean)
    if posterior is not None and "bank" in axes:
        power = posterior.subbands(hop=32 * -(-len(clip) // (32 * _SPECTROGRAM_FRAMES))).spectrogram
        plots.plot_spectrogram(power, ax=axes["power"]).set_title("Probabilistic spectrogram")
        plots.plot_spectrogram(power, uncertainty=True, ax=axes["spread"]).set_title("Its uncertainty")
        plots.plot_filter_bank(posterior, ax=axes["bank"]).set_title("Filter bank")
    players = {label: Markup(player(sound)) for label, sound in sounds.items()}
    return {"players": players, "quality": quality, "figure": plots.data_url(figure)}


def zoom(ax: Axes, clip: Clip, signal: Signal, clean: Clip | None) -> None:
    """The waveform at the loudest gap, or if there is none at the loudest moment."""
    mean, gaps = signal.clip.mono().samples, runs(~clip.mask)
    loudness = np.abs(mean - mean.mean())
    centre, half = float(np.argmax(loudness)), _ZOOM_SECONDS / 2
    if len(gaps):
        start, end = max(gaps, key=lambda gap: loudness[gap[0] : gap[1]].mean())
        centre, half = (start + end) / 2, max(half, (end - start) / clip.rate)
    span = (centre / clip.rate - half, centre / clip.rate + half)
    plots.plot_waveform(signal, *span, observed=clip, clean=clean, ax=ax)
    ax.set_title("A gap, filled" if len(gaps) else "The loudest moment")
