"""Plots of a `Decomposition`, in the style of `plots`."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...audio.errors import one_of
from ...tasks import Decomposition
from .basic import axes

_LABELS = {
    "level": "Power (dB)",
    "level_sd": "Uncertainty (dB)",
    "harmonics": "Harmonics (dB)",
    "formants": "Formants (dB)",
    "shift": "Shift (Hz a frame)",
    "formant_shift": "Shift (Hz a frame)",
    "transformation": "Shift (Hz a frame)",
    "entropy": "Entropy (bits)",
}
_TITLES = {
    "level": "Spectrogram",
    "entropy": "Entropy",
    "harmonics": "Harmonics",
    "shift": "How the harmonics move",
    "formants": "Formants",
    "formant_shift": "How the formants move",
}


def plot_layer(
    found: Decomposition, name: str = "shift", *, top_hz: float = 4000.0, ax: Axes | None = None
) -> Axes:
    """One of the maps, by the name of its attribute."""
    one_of("The map", name, _LABELS)
    ax, shown = axes(ax), found.frequencies <= top_hz
    values = getattr(found, name)[shown]
    style: dict[str, Any] = {"cmap": "viridis"}
    if _LABELS[name].startswith("Shift"):
        limit = max(1.0, np.quantile(np.abs(values), 0.995))
        style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    elif name in ("level", "harmonics", "formants"):
        style = {
            "cmap": "magma",
            "vmin": values.max() - (40 if name == "harmonics" else 70),
            "vmax": values.max(),
        }
    half_s, half_hz = found.times[1] / 2, found.frequencies[1] / 2
    extent = (-half_s, found.times[-1] + half_s, -half_hz, found.frequencies[shown][-1] + half_hz)
    image = ax.imshow(values, origin="lower", aspect="auto", extent=extent, **style)
    ax.figure.colorbar(image, ax=ax, pad=0.01, label=_LABELS[name])
    ax.set(xlabel="Time (s)", ylabel="Frequency (Hz)", xlim=extent[:2], ylim=extent[2:])
    return ax


def overview(found: Decomposition) -> Figure:
    figure = Figure(figsize=(13, 8), layout="constrained")
    for ax, (name, title) in zip(figure.subplots(3, 2).flat, _TITLES.items(), strict=True):
        plot_layer(found, name, ax=ax).set_title(title)
    return figure


def draw_traces(ax: Axes, found: Decomposition, time: float, frequency: float) -> None:
    for layer, colour in (("harmonics", "cyan"), ("formants", "lime")):
        ax.plot(*found.trace(time, frequency, layer).T, color=colour, lw=1.5, label=layer)
    ax.plot(time, frequency, "wo", mec="black")


def draw_mask(ax: Axes, mask: np.ndarray) -> None:
    """Veil what a mask leaves out of the map already on `ax`."""
    image = ax.images[0]
    veil = np.ones((*image.get_size(), 4))
    veil[..., 3] = 0.75 * (1 - mask[: len(veil)])
    ax.imshow(veil, origin="lower", aspect="auto", extent=image.get_extent())
