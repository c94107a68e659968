"""How figures, sounds and warnings appear in a lesson."""

import html
import textwrap
import warnings
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import numpyro
import pandas as pd
from audiobayes.audio import Clip
from audiobayes.audio.clip import player
from IPython.display import HTML, display

_STYLE = {
    "figure.dpi": 100,
    "figure.figsize": (9, 3),
    "figure.constrained_layout.use": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": "medium",
    "legend.frameon": False,
    "image.origin": "lower",
    "image.aspect": "auto",
}


def prepare() -> None:
    """Set the style and double precision, and print the library's warnings as ordinary output."""
    plt.rcParams.update(_STYLE)
    pd.set_option("display.max_colwidth", None)
    numpyro.enable_x64()
    warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")  # about its own use of xarray
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *rest: Any, **named: Any) -> None:
        if category is UserWarning:
            print(textwrap.fill(f"Warning: {message}", 100, subsequent_indent="    "))
        else:
            usual(message, category, *rest, **named)

    warnings.showwarning = show


def listen(sounds: dict[str, Clip], normalise: bool = False) -> None:
    """A player for each sound, under its caption. `normalise` brings each to a comfortable level."""
    figures = []
    for caption, clip in sounds.items():
        gain = min(0.05 / clip.samples.std(), 0.5 / np.abs(clip.samples).max()) if normalise else 1.0
        figures.append(
            '<figure style="display: inline-block; margin: 0.3em 1em 0.3em 0">'
            f"<figcaption>{html.escape(caption)}</figcaption>"
            f"{player(Clip(gain * clip.samples, clip.rate, clip.mask))}</figure>"
        )
    display(HTML("".join(figures)))
