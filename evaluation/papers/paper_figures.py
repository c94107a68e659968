"""Our versions of Turner and Sahani's figures 2 to 4."""

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ...audio import Clip
from ...audio.clip import runs
from ...models import Dictionary
from ...models.distributions.subbands.whittle import Rational
from ...models.parts import priors
from ..plots import basic as plots
from .claims import MEASURES, OURS

_COLOURS = {
    "GTF": "tab:blue",
    "GTF-tNMF": "tab:red",
    "tNMF": "tab:green",
    "NMF": "tab:olive",
    "GTF-NMF": "tab:orange",
    OURS: "black",
}
_VARIANTS = {"": "-", "unadapted": "--", "posterior mean": ":"}  # those that are drawn
_CLASSIC_STYLES = ("-", "--", "-.", ":")


def dictionary(trained: Dictionary) -> Figure:
    """The atoms, the filters, and the filters that four of the atoms switch on."""
    figure = Figure(figsize=(13, 6), layout="constrained")
    axes = figure.subplot_mosaic([["atoms", "bank", str(row)] for row in range(4)])  # type: ignore[arg-type, misc]
    plots.plot_dictionary(trained, ax=axes["atoms"]).set_title("A. Spectral atoms")
    hz = np.geomspace(40, trained.rate / 2, 1500)
    with jax.enable_x64(True):
        omega = priors.radians(trained.frequency_hz, trained.rate)
        psi = priors.decay(trained.bandwidth_hz, trained.rate)
        responses = np.asarray(Rational.of(omega, psi, psi**0).spectra(2 * np.pi * hz / trained.rate))
    responses = np.sqrt(responses / responses.max(axis=1, keepdims=True))
    for index, response in enumerate(responses):
        axes["bank"].semilogx(hz, index + 2 * response, color=plots.BLUE, lw=0.8)
    plots.axes(axes["bank"]).set(xlabel="Frequency (Hz)", ylabel="Band", title="B. Learned filters")
    order = plots.atom_order(trained)
    for row, place in enumerate(np.linspace(0, len(order) - 1, 6)[1:-1].round().astype(int)):
        weights = np.sqrt(trained.atoms[:, order[place]] / trained.atoms[:, order[place]].max())
        axes[str(row)].semilogx(hz, (weights[:, None] * responses).T, color=plots.BLUE, lw=0.8)
        plots.axes(axes[str(row)]).set(ylabel=f"Atom {place}", yticks=[])
    axes["0"].set_title("C. The filters of four atoms")
    axes["3"].set_xlabel("Frequency (Hz)")
    return figure


def results(
    experiment: str, scores: pd.DataFrame, snippets: list[tuple[str, Clip, dict[str, Clip]]]
) -> Figure:
    """Each measure against the damage, with standard errors over speakers, above a few restored waveforms."""
    rows = len(snippets) // 2
    figure = Figure(figsize=(14, 4.2 + 1.6 * rows), layout="constrained")
    grid = figure.add_gridspec(2, 1, height_ratios=[4.2, 1.6 * rows])
    top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    for ax, measure in zip(top.subplots(1, 3), MEASURES, strict=True):  # type: ignore[arg-type]
        table = scores.pivot_table(measure, ["condition", "speaker"], "method", sort=False, dropna=False)
        before, styles = table.pop("input"), iter(_CLASSIC_STYLES)
        if experiment == "denoising":
            table, places = table.sub(before, axis=0), before.groupby("condition").mean()
            plots.axes(ax).set(xlabel=f"{measure} of the input", ylabel=f"Gain in {measure}")
        else:
            places = np.unique(scores["condition"])
            plots.axes(ax).set(xlabel="Gap (ms)", ylabel=measure)
        for method in (name for name in table if name.partition(", ")[2] in _VARIANTS):
            mean, error = (table[method].groupby("condition").agg(how) for how in ("mean", "sem"))
            name, _, variant = method.partition(", ")
            colour = _COLOURS.get(name, plots.GREY)
            style = next(styles) if colour == plots.GREY else _VARIANTS[variant]
            ax.plot(places, mean, style, color=colour, label=method)
            ax.fill_between(places, mean - error, mean + error, color=colour, alpha=0.1, lw=0)
    top.legend(*ax.get_legend_handles_labels(), loc="outside right center", frameon=False)
    for ax, (title, clean, estimates) in zip(np.ravel(bottom.subplots(rows, 2)), snippets, strict=True):  # type: ignore[arg-type]
        gaps = runs(~estimates["input"].mask)
        centre = int(gaps[len(gaps) // 2].mean()) if len(gaps) else int(np.argmax(np.abs(clean.samples)))
        part = slice(max(0, centre - 240), centre + 240)
        ax.plot(clean.times[part], estimates["input"].samples[part], color="0.8", lw=0.8)
        ax.plot(clean.times[part], clean.samples[part], color="black", lw=1)
        for method in ("GTF", "GTF-tNMF"):
            ax.plot(clean.times[part], estimates[method].samples[part], color=_COLOURS[method], lw=0.8)
        plots.axes(ax).set_title(title, fontsize="medium", parse_math=False)
    bottom.supxlabel(
        "Time (s). Black is clean, grey is the input, blue is GTF and red is GTF-tNMF.", fontsize="medium"
    )
    return figure
