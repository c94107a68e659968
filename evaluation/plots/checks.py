"""Plots of models and of checks on their fits, in the style of `plots`."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np
import scipy.stats
from matplotlib.axes import Axes
from numpyro.infer.inspect import get_model_relations

from ...audio import InputError
from ...audio.errors import one_of
from ...inference import Posterior
from ...inference.core.program import Program
from ...inference.results.convergence import mixing_of
from ..checks.calibration import RANKS, Calibration
from ..checks.chains import latent_draws
from ..checks.predictive import AXES, PredictiveCheck
from .basic import BLUE, GREY, axes, hertz_axis


def plot_ranks(calibration: Calibration, quantity: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Ranks of one quantity, by default the worst. A bowl means too sure, a hump too vague, and a slope biased."""
    quantity = quantity or calibration.table.p_value.idxmin()
    one_of("quantity", quantity, list(calibration.ranks))
    ax, ranks = axes(ax), calibration.ranks[quantity]
    ax.axhspan(
        *scipy.stats.binom.interval(0.99, len(ranks), 2 / RANKS),
        color=GREY,
        alpha=0.3,
        lw=0,
        label="99% range if right",
    )
    ax.hist(ranks, [edge - 0.5 for edge in range(0, RANKS + 1, 2)], color=BLUE, rwidth=0.9)
    ax.set(xlabel=f"Rank of the true {quantity}", ylabel="Simulations", xticks=[0, RANKS // 2, RANKS - 1])
    ax.margins(y=0.15)
    ax.legend(frameon=False, fontsize="small", loc="upper center")
    return ax


def plot_check(check: PredictiveCheck, statistic: str = "spectrum", *, ax: Axes | None = None) -> Axes:
    """The recording's "spectrum", "envelope", "kurtosis" or "whiteness" against its replicas'."""
    one_of("statistic", statistic, check.curves)
    ax, curve = axes(ax), check.curves[statistic]
    ax.fill_between(curve.index, curve.low, curve.high, color=BLUE, alpha=0.25, lw=0, label="replicas, 90%")
    ax.plot(curve["median"], color=BLUE, lw=1)
    ax.plot(curve.recording, "k.-", lw=0.8, ms=4, label="recording")
    ax.set(xlabel=AXES[statistic][0], ylabel=AXES[statistic][1])
    if "Hz" in AXES[statistic][0]:
        hertz_axis(ax)
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.2 * (high - low))  # room for the legend
    ax.legend(loc="upper right", frameon=False, fontsize="small", labelspacing=0.2, borderaxespad=0)
    return ax


def plot_trace(posterior: Posterior, site: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Each chain's path for the element that mixes worst, of one site or of all. For other methods, the objective."""
    ax = axes(ax)
    if posterior.convergence is None:
        ax.plot(posterior.objective, color=BLUE)
        label = "Bound" if posterior.kind == "variational" else "Log density"
        ax.set(xlabel="Step", ylabel="Change of the beliefs" if posterior.marginals else label)
        return ax
    draws = latent_draws(posterior) if site is None else posterior.draws
    if site is not None:
        one_of("site", site, draws)
    candidates = []
    for name in draws if site is None else [site]:
        flat = draws[name].reshape(*draws[name].shape[:2], -1).astype(float)
        places = np.flatnonzero(np.ptp(flat, axis=(0, 1)))
        places = places[:: 1 + len(places) // 100]
        for place, r_hat in zip(places, mixing_of(flat[..., places])[0], strict=True):
            index = [int(at) for at in np.unravel_index(place, draws[name].shape[2:])]
            candidates.append((r_hat, f"{name}{index or ''}", flat[..., place]))
    if not candidates:
        raise InputError("The draws never move, so there is no trace to show.")
    r_hat, label, paths = max(candidates, key=lambda one: one[0])
    ax.plot(paths.T, lw=0.6)
    ax.set(
        xlabel=f"Draw (R-hat {r_hat:.2f})", yscale="log" if paths.max() > 100 * paths.min() > 0 else "linear"
    )
    ax.set_ylabel(label, parse_math=False)
    return ax


def plot_graph(model: Callable[..., Any], data: Any = None, *, ax: Axes | None = None, **inputs: Any) -> Axes:
    """Which site depends on which, with observed sites and factors shaded. It needs no Graphviz."""
    program, ax = Program(model, data, inputs) if data is None else Program.of(model, data, inputs), axes(ax)
    with jax.enable_x64(True):
        parents = get_model_relations(program)["sample_sample"]
    parents = {
        name: found for name, found in parents.items() if found or program.sites[name].kind != "deterministic"
    }

    @cache
    def height(name: str) -> int:
        return max(
            (1 + height(child) for child, above in parents.items() if name in above and child != name),
            default=0,
        )

    boxes = {}
    for level in {height(name) for name in parents}:
        row = [name for name in parents if height(name) == level]
        for index, name in enumerate(row):
            site = program.sites[name]
            size = " × ".join(dim for dim in site.dims if "_dim_" not in dim)
            style = {
                "boxstyle": "round,pad=0.4",
                "fc": "0.85" if site.kind in ("observed", "factor") else "white",
                "ec": BLUE,
            }
            label = "\n".join(filter(None, [name, size]))
            boxes[name] = ax.text(
                (index + 0.5) / len(row), level, label, ha="center", va="center", size=8, bbox=style
            )
    for name, above in parents.items():
        for parent in set(above) & set(boxes) - {name}:
            ends = {"patchA": boxes[parent].get_bbox_patch(), "patchB": boxes[name].get_bbox_patch()}
            arrow = {"arrowstyle": "-|>", "color": GREY} | ends
            ax.annotate(
                "", boxes[name].get_position(), boxes[parent].get_position(), arrowprops=arrow, zorder=4
            )
    ax.set(xlim=(0, 1), ylim=(-0.4, max(map(height, parents)) + 0.4))
    ax.set_axis_off()
    return ax
