"""Plots of a comparison."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ...audio import Clip, InputError
from .basic import BLUE, GREY, ORANGE, axes


def plot_comparison(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """How far each row of a table from `compare` or `cross_validate` falls short of the best, with two errors.

    A mark is hollow if it is not clearly worse than the best.
    """
    ax = axes(ax)
    grouped = "group" in table.index.names
    groups = {name: table.loc[name] for name in table.index.unique("group")} if grouped else {None: table}
    names, by_evidence = list(next(iter(groups.values())).index), "log_evidence" in table
    ax.axvline(0, color=GREY, lw=0.8)
    for index, (group, own) in enumerate(groups.items()):
        own, colour = own.loc[names], (BLUE, ORANGE, *(f"C{at}" for at in range(2, len(groups))))[index]
        rows = np.arange(len(names)) + 0.5 * (index - (len(groups) - 1) / 2) / len(groups)
        behind = own.log_evidence - own.log_evidence.max() if by_evidence else -own.elpd_diff
        errors = 2 * own["se" if by_evidence else "diff_se"]
        ax.errorbar(behind, rows, xerr=errors, fmt="o", color=colour, capsize=3, label=str(group))
        if "verdict" in own:
            level = (own.verdict == "not clearly worse").to_numpy()
            ax.plot(behind[level], rows[level], "o", color=colour, mfc="white", zorder=3)
    if grouped:
        for text in ax.legend(frameon=False, loc="upper left").get_texts():
            text.set_parse_math(False)
    ax.set_yticks(np.arange(len(names)), list(map(str, names)), parse_math=False)
    label = f"{'Log evidence' if by_evidence else 'elpd'} relative to the best (nats, ± 2 se)"
    ax.locator_params("x", nbins=5)
    ax.set(xlabel=label, ylim=(len(names) - 0.5, -0.5))
    return ax


def plot_difference(
    scores: pd.DataFrame,
    first: Any = None,
    second: Any = None,
    *,
    clip: Clip | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Where along the recordings one model predicts better than another. Several clips lie side by side.

    Args:
        scores: From `scores`.
        first, second: Two of its columns. By default they are the best two.
        clip: The recording, to draw behind the scores of a single one.
    """
    if not isinstance(scores, pd.DataFrame) or "start" not in scores.index.names or scores.shape[1] < 2:
        raise InputError("Give the result of scores(...), for two models or more.")
    ranking = list(scores.sum().sort_values(ascending=False).index)
    first = next(name for name in ranking if name != second) if first is None else first
    second = next(name for name in ranking if name != first) if second is None else second
    if not {first, second} <= set(ranking):
        raise InputError(f"The models must be among {', '.join(map(str, ranking))}.")
    ax, origin = axes(ax), 0.0
    parts = list((scores[first] - scores[second]).groupby(level=scores.index.names[:-1], sort=False))
    for (*_, number), lead in parts:
        starts = lead.index.get_level_values("start").to_numpy()
        ax.vlines(
            origin + starts,
            0,
            lead,
            [BLUE if one > 0 else ORANGE for one in lead],
            lw=2 if len(scores) < 200 else 1,
        )
        if len(parts) > 1:
            ax.axvline(origin, color=GREY, lw=0.5)
            ax.annotate(
                f" clip {number}", (origin, 1), xycoords=("data", "axes fraction"), va="top", color=GREY
            )
        origin += 1.05 * starts.max()
    ax.axhline(0, color=GREY, lw=0.8)
    if clip is not None and len(parts) == 1:
        sound = clip.mono().samples - clip.samples.mean()
        height = max(np.abs(ax.get_ylim())) / (np.abs(sound).max() or 1)
        ax.plot(clip.times, 0.8 * height * sound, color=GREY, lw=0.3, alpha=0.4, zorder=0)
    ax.set(xlabel="Time (s)", ylabel="Lead (nats)")
    ax.set_title(f"Above the line {first} predicts better, and below it {second}", parse_math=False)
    return ax
