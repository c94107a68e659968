"""A spectrogram to click in a notebook. It needs the `notebooks` extra, so `explore` imports it late."""

from pathlib import Path
from typing import Any

import anywidget
import traitlets
from matplotlib.figure import Figure

from ...audio.clip import player
from ...tasks import Decomposition
from . import layers
from .basic import data_url

MODES = {"trace": "Trace a bin", "select": "Select this voice", "exclude": "Not this voice"}


class Explorer(anywidget.AnyWidget):
    """`points` and `others` are the clicks so far, as (seconds, Hz), and `selection` is what they select."""

    _esm = Path(__file__).with_suffix(".js").read_text(encoding="utf-8")
    modes = traitlets.Dict(MODES).tag(sync=True)
    mode = traitlets.Enum(list(MODES), "trace").tag(sync=True)
    picture = traitlets.Unicode().tag(sync=True)
    caption = traitlets.Unicode().tag(sync=True)

    def __init__(self, found: Decomposition, top_hz: float) -> None:
        super().__init__()
        self._found, self._top_hz = found, top_hz
        self.on_msg(self._received)
        self.clear()

    def clear(self) -> None:
        self.points: list[tuple[float, float]] = []
        self.others: list[tuple[float, float]] = []
        self._traced: tuple[float, float] | None = None
        self._draw("Click the spectrogram.")

    def click(self, time: float, frequency: float) -> None:
        """What a click there does, in the present `mode`."""
        self._found.bins([(time, frequency)])
        if self.mode == "trace":
            self._traced = (time, frequency)
        else:
            (self.points if self.mode == "select" else self.others).append((time, frequency))
        self._draw(f"{MODES[self.mode]}: {time:.2f} s, {frequency:.0f} Hz.")

    def _received(self, _: Any, content: dict[str, Any], buffers: Any) -> None:
        if content.get("clear"):
            self.clear()
            return
        place = self._ax.figure.transFigure.transform((content["x"], content["y"]))
        time, frequency = map(float, self._ax.transData.inverted().transform(place))
        if (
            0 <= time <= self._found.times[-1]
            and 0 <= frequency <= self._ax.get_ylim()[1] - self._found.frequencies[1]
        ):
            self.click(time, frequency)

    def _draw(self, text: str) -> None:
        figure = Figure(figsize=(10, 4), layout="constrained")
        self._ax = layers.plot_layer(self._found, "level", top_hz=self._top_hz, ax=figure.subplots())
        self.selection = self._found.select(self.points, self.others) if self.points else None
        if self.selection is not None:
            layers.draw_mask(self._ax, self.selection.mask)
            text += f"<br>Chosen {player(self.selection.chosen)} Rest {player(self.selection.rest)}"
        for points, style in ((self.points, "co"), (self.others, "rx")):
            for point in points:
                self._ax.plot(*point, style)
        if self._traced is not None:
            layers.draw_traces(self._ax, self._found, *self._traced)
            self._ax.legend(loc="upper right", fontsize="small")
        self.picture, self.caption = data_url(figure), text
