"""A mixture of any length, split into its sources a piece at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ...audio import STFT, Clip
from ...inference import Signal
from ...models.features.recording import mixture_clip
from .. import pieces
from ..pieces import Recording, Span

_SAMPLE_SECONDS = 30.0


def sample_of(recording: Recording) -> Clip:
    """A mixture's loudest stretches, once it is known to be one that can be split."""
    if isinstance(recording, Clip):
        mixture_clip(recording)
    elif recording.gaps:
        mixture_clip(recording.clip(recording.gaps[0][0], recording.gaps[0][0] + recording.channels + 1))
    return mixture_clip(pieces.excerpt(recording, _SAMPLE_SECONDS))


class Parts(NamedTuple):
    """Of one piece: each source in mono and then each image, and a task's own values for each STFT frame."""

    signals: tuple[Signal, ...]
    features: Float[np.ndarray, "*shape frames"] | None


@dataclass(frozen=True)
class Splitter:
    """`split` is given each piece that is not silent. What it returns may run on past the piece's end.

    The methods that work through the pieces put their features into `table`, which is indexed like an array.
    """

    recording: Recording
    transform: STFT
    spans: list[Span]  # which start at multiples of the hop
    count: int
    split: Callable[[Clip], Parts]

    @property
    def times(self) -> Float[np.ndarray, "frames"]:
        frames = np.arange(self._frames(len(self.recording)))
        return self.transform.times[0] + frames * self.transform.hop / self.recording.rate

    def whole(self, table: Any, progress: bool | None) -> tuple[tuple[Signal, ...], tuple[Signal, ...]]:
        """The sources in mono, and their images. Those of several pieces have single precision, to halve their size."""
        dtype = np.float32 if len(self.spans) > 1 else np.float64
        joined = [
            pieces.Stitcher(self.spans, partial(self._again, at), dtype) for at in range(2 * self.count)
        ]
        for span, piece in pieces.each(self.recording, self.spans, "separating", progress):
            for stitcher, signal in zip(joined, self._tabled(span, piece, table), strict=True):
                stitcher.add(span, signal)
            del signal  # it holds the piece's posterior
        images = (replace(one.signal, layout=self.recording.layout) for one in joined[self.count :])
        return tuple(one.signal for one in joined[: self.count]), tuple(images)

    def as_made(
        self, table: Any, progress: bool | None
    ) -> Iterator[list[Float[np.ndarray, "2 channels time"]]]:
        """The means and standard deviations that `whole` would give, a stretch at a time."""
        faders = [pieces.Fader() for _ in range(2 * self.count)]
        for span, piece in pieces.each(self.recording, self.spans, "separating", progress):
            yield [
                one(span, signal)
                for one, signal in zip(faders, self._tabled(span, piece, table), strict=True)
            ]

    def _tabled(self, span: Span, piece: Clip, table: Any) -> tuple[Signal, ...]:
        signals, features = self._parts(piece)
        if features is not None:
            hop, size = self.transform.hop, len(self.transform.window)
            skipped, first = span.start // hop, (span.rise + size) // (2 * hop) if span.rise else 0
            count = min(features.shape[-1], table.shape[-1] - skipped, self._frames(len(piece)))
            table[..., skipped + first : skipped + count] = features[..., first:count]
        return signals

    def _parts(self, piece: Clip) -> Parts:
        if np.ptp(piece.samples, axis=1).any():
            return self.split(piece)
        silence = np.zeros_like(piece.samples)
        return Parts(
            tuple(
                Signal.certain(one, piece.rate) for one in (silence[0], silence) for _ in range(self.count)
            ),
            None,
        )

    def _again(self, index: int, span: Span) -> Signal:
        return self._parts(pieces.cut(self.recording, span)).signals[index]

    def _frames(self, length: int) -> int:
        return (length + len(self.transform.window) - 1) // self.transform.hop
