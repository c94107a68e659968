"""Plots of separated sources, in the style of `plots`."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from ...audio import InputError
from ...inference import Sources
from ...tasks import Localization, Recognition
from .basic import BLUE, GREY, axes, hertz_axis


def plot_masks(found: Localization | Sources, *, ax: Axes | None = None) -> Axes:
    """Each bin in the colours of the sources that share it. With `Sources`, quiet bins are paler."""
    ax, strength = axes(ax), np.ones(())
    if isinstance(found, Localization):
        masks, times, hz = np.nan_to_num(found.masks), found.times, found.frequencies
    elif isinstance(found, Sources):
        size = np.abs(found.coefficients.values)
        times = found.coefficients.times
        hz = found.coefficients.frequencies
        total = size.sum(axis=0) + 1e-300
        masks, strength = size / total, np.clip(1.2 + np.log10(total / total.max()) / 3, 0, 1)[..., None]
    else:
        raise InputError("Masks come from the result of localize, or from posterior.sources.")
    colours = np.array([to_rgb(_colour(index)) for index in range(len(masks))])
    picture = 1 - strength * np.clip(np.einsum("jft,jc->ftc", masks, 1 - colours), 0, 1)
    ax.imshow(picture, origin="lower", aspect="auto", extent=(times[0], times[-1], hz[0], hz[-1]))
    for index in range(len(masks)):
        ax.plot([], [], "s", color=_colour(index), label=f"source {index + 1}")
    ax.set(xlabel="Time (s)", ylabel="Frequency (Hz)")
    ax.legend(loc="upper right", ncols=len(masks), fontsize="small", columnspacing=1)
    return ax


def plot_directions(found: Localization, truth: object = None, *, ax: Axes | None = None) -> Axes:
    """Each source's posterior over the map, as discs whose area is in proportion to the probability.

    `truth` lists each (azimuth, elevation).
    """
    ax = axes(ax)
    ax.plot(*found.directions.T, ".", color=GREY, ms=1.5)
    for index, chances in enumerate(found.probabilities):
        shown = chances > 0.01 * chances.max()
        ax.scatter(
            found.directions[shown, 0],
            found.directions[shown, 1],
            400 * chances[shown] / chances.max() ** 0.5,
            color=_colour(index),
            alpha=0.7,
            lw=0,
            zorder=3,
        )
        ax.plot([], [], "o", color=_colour(index), label=f"source {index + 1}")
    if truth is not None:
        ax.plot(*np.reshape(np.asarray(truth, float), (-1, 2)).T, "k+", ms=12, label="truth", zorder=4)
    low, high = found.directions[:, 1].min(), found.directions[:, 1].max()
    ax.set(
        xlabel="Azimuth (degrees, left positive)",
        ylabel="Elevation (degrees)",
        xlim=(190, -190),
        ylim=(low - 12, high + 25),
    )
    ax.set_xticks(range(-180, 181, 45))
    ax.legend(loc="upper right", ncols=7, frameon=False, fontsize="small", columnspacing=1)
    return ax


def _colour(index: int) -> tuple[float, float, float, float]:
    return colormaps["tab10"](index % 10)


def plot_bands(found: Recognition, note: int = 0, *, ax: Axes | None = None) -> Axes:
    """One note's band levels in a chord. A band that is probably another's is hollow: it is only an upper bound."""
    ax, hz, levels = axes(ax), found.frequencies[note], found.levels[note]
    ax.plot(hz, levels, color=GREY, lw=0.8)
    points = ax.scatter(
        hz, levels, 50, found.clean[note], cmap="Blues", vmin=0, vmax=1, edgecolors=BLUE, zorder=3
    )
    ax.figure.colorbar(points, ax=ax, pad=0.01, label="Chance of being clean")
    ax.set(xlabel="Frequency (Hz)", ylabel="Level (dB)", title=found.probabilities.index[note])
    hertz_axis(ax)
    return ax
