"""Long recordings as overlapping pieces of a few standard lengths."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..audio import STFT, Clip
from ..audio.reading.tape import Tape
from ..inference import Signal, Sources
from ..inference.progress import bar

PIECE_SECONDS, _OVERLAP_SECONDS = 33.0, 0.5
_SIZES_AN_OCTAVE = 3


class Span(NamedTuple):
    """Samples `start` to `end`, of which the first `rise` and the last `fall` are shared with neighbours."""

    start: int
    end: int
    rise: int
    fall: int

    @property
    def weight(self) -> Float[np.ndarray, "time"]:
        """Raised cosines. The weights of all spans add up to one."""
        weight = np.ones(self.end - self.start)
        weight[: self.rise] = _ramp(self.rise)
        weight[len(weight) - self.fall :] = _ramp(self.fall)[::-1]
        return weight


def spans(length: int, longest: int, overlap: int, multiple: int = 1) -> list[Span]:
    """As few spans as will do, of nearly equal length. Each starts at a multiple of `multiple`."""
    count = max(1, -(-(length - overlap) // (longest - overlap)))
    starts = [(length - overlap) * index // count // multiple * multiple for index in range(count)]
    return [
        Span(
            start,
            length if end is None else end + overlap,
            overlap * (start > 0),
            overlap * (end is not None),
        )
        for start, end in zip(starts, [*starts[1:], None], strict=True)
    ]


def frame_spans(clip: Clip, hop: int, longest: int, overlap_seconds: float) -> list[Span]:
    """Spans that start and overlap on whole hops of an STFT."""
    overlap = hop * min(-(-round(overlap_seconds * clip.rate) // hop), longest // (4 * hop) + 1)
    return spans(len(clip), max(longest, 4 * overlap), overlap, hop)


def cut(clip: Clip | Tape, span: Span) -> Clip:
    if isinstance(clip, Tape):
        return clip.clip(span.start, span.end)
    part = slice(span.start, span.end)
    return Clip(clip.samples[..., part], clip.rate, clip.mask[part], name=clip.name)


def each(
    clip: Clip | Tape, parts: list[Span], label: str, progress: bool | None
) -> Iterator[tuple[Span, Clip]]:
    """The pieces in turn, under a bar that shows the time left if there are several."""
    with bar(label, len(parts), progress if len(parts) > 1 else False) as advance:
        for span in parts:
            yield span, cut(clip, span)
            advance(1)


def standard(length: int) -> int:
    """The next of a few lengths."""
    return int(np.ceil(2 ** (np.ceil(_SIZES_AN_OCTAVE * np.log2(length) - 1e-9) / _SIZES_AN_OCTAVE)))


def padded(clip: Clip) -> Clip:
    """Centred, and followed by silence up to a standard length, so that compiled code can be reused."""
    length = standard(len(clip))
    centred = clip.samples - clip.samples.mean(axis=-1, keepdims=True)
    padding = [(0, 0)] * (centred.ndim - 1) + [(0, length - len(clip))]
    return Clip(
        np.pad(centred, padding),
        clip.rate,
        np.pad(clip.mask, padding[-1], constant_values=True),
        name=clip.name,
    )


def excerpt(clip: Clip, seconds: float, count: int = 12) -> Clip:
    """The clip if it is short, or else the loudest stretch from each of `count` parts of it, joined."""
    size = round(seconds * clip.rate / count)
    if clip.duration <= seconds or len(clip) <= size * count:
        return clip
    blocks = clip.samples[..., : len(clip) // size * size].reshape(clip.channels, -1, size)
    loudness = np.array([blocks[:, at].var(axis=-1).sum() for at in range(blocks.shape[1])])
    chosen = blocks[
        :, [part[loudness[part].argmax()] for part in np.array_split(np.arange(len(loudness)), count)]
    ]
    faded = (chosen - chosen.mean(axis=-1, keepdims=True)) * Span(0, size, size // 50, size // 50).weight
    return Clip(faded.reshape(clip.channels, -1), clip.rate, name=clip.name)


class Stitcher:
    """One signal, cross-faded from the signals of the pieces as they come.

    No piece's posterior is kept, unless it is the only one. To draw, `again` works each out anew.
    """

    def __init__(self, parts: list[Span], again: Callable[[Span], Signal]) -> None:
        self._parts, self._again = parts, again

    def add(self, span: Span, signal: Signal) -> None:
        if span.start == 0:
            self._mean, self._sd = np.zeros((2, *signal.mean.shape[:-1], self._parts[-1].end))
            self._rate, self._only = signal.rate, signal if len(self._parts) == 1 else None
        _blend(self._mean, span, signal.mean)
        _blend(self._sd, span, signal.sd)

    @property
    def signal(self) -> Signal:
        return Signal(self._mean, self._sd, self._rate, self._draws)

    def _draws(self, count: int, seed: int) -> Float[np.ndarray, "count *channels time"]:
        if self._only is not None:
            return self._only.draws(count, seed)[..., : self._parts[0].end]
        total = np.broadcast_to(self._mean, (count, *self._mean.shape)).copy()
        for span, own in zip(
            self._parts, np.random.SeedSequence(seed).generate_state(len(self._parts)), strict=True
        ):
            piece = self._again(span)
            # Independent errors keep their variance under the root of the fade.
            error = (piece.draws(count, int(own)) - piece.mean)[..., : span.end - span.start]
            total[..., span.start : span.end] += np.sqrt(span.weight) * error
        return total


def _blend(total: np.ndarray, span: Span, values: np.ndarray) -> None:
    total[..., span.start : span.end] += span.weight * values[..., : span.end - span.start]


def _ramp(length: int) -> Float[np.ndarray, "length"]:
    return np.sin(np.pi / 2 * (np.arange(length) + 0.5) / max(length, 1)) ** 2


class SourceStitcher:
    """A `Stitcher` for each source of a mixture and for its image. `split` separates one piece, once padded."""

    def __init__(self, clip: Clip, parts: list[Span], count: int, split: Callable[[Clip], Sources]) -> None:
        self._clip, self._parts, self._count, self._split = clip, parts, count, split
        self._each = [Stitcher(parts, partial(self._again, index)) for index in range(2 * count)]

    def run(self, label: str, progress: bool | None) -> Iterator[tuple[Span, Sources | None]]:
        """Work through the pieces. A silent one has no sources."""
        for span, piece in each(self._clip, self._parts, label, progress):
            found, signals = self._separated(piece)
            for stitcher, signal in zip(self._each, signals, strict=True):
                stitcher.add(span, signal)
            yield span, found

    @property
    def signals(self) -> tuple[Signal, ...]:
        return tuple(one.signal for one in self._each[: self._count])

    @property
    def images(self) -> tuple[Signal, ...]:
        return tuple(replace(one.signal, layout=self._clip.layout) for one in self._each[self._count :])

    def _separated(self, piece: Clip) -> tuple[Sources | None, tuple[Signal, ...]]:
        if np.ptp(piece.samples, axis=1).any():
            found = self._split(padded(piece))
            return found, found.signals + found.images
        silence = np.zeros_like(piece.samples)
        return None, tuple(
            Signal.certain(one, piece.rate) for one in (silence[0], silence) for _ in range(self._count)
        )

    def _again(self, index: int, span: Span) -> Signal:
        return self._separated(cut(self._clip, span))[1][index]


class FrameStitcher:
    """Values for each STFT frame of a clip, from those of its pieces. Frames of a silent piece are NaN.

    The pieces must start at multiples of the hop.
    """

    def __init__(self, clip: Clip, transform: STFT) -> None:
        self._hop, self._size = transform.hop, len(transform.window)
        self.times = (
            transform.times[0] + np.arange((len(clip) + self._size - 1) // self._hop) * self._hop / clip.rate
        )

    def add(self, span: Span, values: np.ndarray) -> None:
        if not hasattr(self, "values"):
            self.values = np.full((*values.shape[:-1], len(self.times)), np.nan, values.dtype)
        skipped = span.start // self._hop
        first = (span.rise + self._size) // (2 * self._hop) if span.rise else 0
        count = min(
            values.shape[-1], len(self.times) - skipped, (span.end - span.start + self._size - 1) // self._hop
        )
        self.values[..., skipped + first : skipped + count] = values[..., first:count]


def in_pieces(
    clip: Clip, task: Callable[[Clip, bool | None], Signal], label: str, progress: bool | None
) -> Signal:
    """`task(piece, progress)` on the whole clip if it is short, and else on pieces that are cross-faded.

    The result keeps `task` in order to draw, so that must be no closure, or the result cannot be pickled.
    """
    parts = _half_minutes(clip)
    if len(parts) == 1:
        return task(clip, progress)
    joined = Stitcher(parts, partial(_quietly, task, clip))
    for span, piece in each(clip, parts, label, progress):
        joined.add(span, task(piece, False))
    return joined.signal


def as_made(
    tape: Tape, task: Callable[[Clip, bool | None], Signal], label: str, progress: bool | None
) -> Iterator[Float[np.ndarray, "2 channels time"]]:
    """The mean and the standard deviation that `in_pieces` would give, a stretch at a time."""
    parts, fading = _half_minutes(tape), np.zeros((2, tape.channels, 0))
    for span, piece in each(tape, parts, label, progress):
        signal = task(piece, progress if len(parts) == 1 else False)
        both = span.weight * np.reshape([signal.mean, signal.sd], (2, tape.channels, -1))
        del signal  # it holds the piece's posterior, which would stay in memory beside the next one's
        both[..., : span.rise] += fading
        finished, fading = np.split(both, [len(piece) - span.fall], axis=-1)
        yield finished


def _half_minutes(clip: Clip | Tape) -> list[Span]:
    return spans(len(clip), round(PIECE_SECONDS * clip.rate), round(_OVERLAP_SECONDS * clip.rate))


def _quietly(task: Callable[[Clip, bool | None], Signal], clip: Clip, span: Span) -> Signal:
    return task(cut(clip, span), False)
