"""Long recordings as overlapping pieces of a few standard lengths."""

import ctypes
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..audio import Clip
from ..audio.reading.tape import Tape
from ..inference import Signal
from ..inference.progress import bar

PIECE_SECONDS, _OVERLAP_SECONDS = 33.0, 0.5
_SIZES_AN_OCTAVE = 3
Recording = Clip | Tape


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


def frame_spans(clip: Recording, hop: int, longest: int, overlap_seconds: float) -> list[Span]:
    """Spans that start and overlap on whole hops of an STFT."""
    overlap = hop * min(-(-round(overlap_seconds * clip.rate) // hop), longest // (4 * hop) + 1)
    return spans(len(clip), max(longest, 4 * overlap), overlap, hop)


def cut(clip: Recording, span: Span) -> Clip:
    if isinstance(clip, Tape):
        return clip.clip(span.start, span.end)
    part = slice(span.start, span.end)
    return Clip(clip.samples[..., part], clip.rate, clip.mask[part], name=clip.name)


def each(
    clip: Recording, parts: list[Span], label: str, progress: bool | None
) -> Iterator[tuple[Span, Clip]]:
    """The pieces in turn, under a bar that shows the time left if there are several."""
    with bar(label, len(parts), progress if len(parts) > 1 else False) as advance:
        for span in parts:
            if len(parts) > 1:
                release_freed_memory()
            yield span, cut(clip, span)
            advance(1)


def release_freed_memory() -> None:
    """The C library of Linux keeps what each thread has freed, which comes to hundreds of megabytes."""
    if sys.platform == "linux":
        ctypes.CDLL(None).malloc_trim(0)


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


def excerpt(clip: Recording, seconds: float, count: int = 12) -> Clip:
    """The clip if it is short, or else the loudest stretch from each of `count` parts of it, joined."""
    size = round(seconds * clip.rate / count)
    if clip.duration <= seconds or len(clip) <= size * count:
        return clip if isinstance(clip, Clip) else clip.clip()

    def block(index: int) -> Float[np.ndarray, "channels time"]:
        return np.atleast_2d(cut(clip, Span(index * size, (index + 1) * size, 0, 0)).samples)

    parts = np.array_split(np.arange(len(clip) // size), count)
    chosen = np.stack(
        [max(map(block, part.tolist()), key=lambda one: one.var(axis=-1).sum()) for part in parts], axis=1
    )
    faded = (chosen - chosen.mean(axis=-1, keepdims=True)) * Span(0, size, size // 50, size // 50).weight
    return Clip(faded.reshape(clip.channels, -1), clip.rate, name=getattr(clip, "name", ""))


class Fader:
    """Cross-fades the means and standard deviations of pieces, and hands on each stretch once it is finished."""

    def __init__(self) -> None:
        self._fading: np.ndarray | float = 0.0

    def __call__(self, span: Span, signal: Signal) -> Float[np.ndarray, "2 channels time"]:
        length = span.end - span.start
        both = span.weight * np.stack(np.atleast_2d(signal.mean, signal.sd))[..., :length]
        both[..., : span.rise] += self._fading
        self._fading = both[..., length - span.fall :].copy()
        return both[..., : length - span.fall]


class Stitcher:
    """One signal, gathered from the stretches of a `Fader`.

    No piece's posterior is kept, unless it is the only one. To draw, `again` works each out anew.
    """

    def __init__(self, parts: list[Span], again: Callable[[Span], Signal], dtype: type = np.float64) -> None:
        self._parts, self._again, self._dtype = parts, again, dtype

    def add(self, span: Span, signal: Signal) -> None:
        if span.start == 0:
            self._mean, self._sd = np.zeros((2, *signal.mean.shape[:-1], self._parts[-1].end), self._dtype)
            self._rate, self._only = signal.rate, signal if len(self._parts) == 1 else None
            self._fade = Fader()
        finished = slice(span.start, span.end - span.fall)
        self._mean[..., finished], self._sd[..., finished] = self._fade(span, signal)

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


def _ramp(length: int) -> Float[np.ndarray, "length"]:
    return np.sin(np.pi / 2 * (np.arange(length) + 0.5) / max(length, 1)) ** 2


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
    parts, fade = _half_minutes(tape), Fader()
    for span, piece in each(tape, parts, label, progress):
        yield fade(span, task(piece, progress if len(parts) == 1 else False))


def _half_minutes(clip: Recording) -> list[Span]:
    return spans(len(clip), round(PIECE_SECONDS * clip.rate), round(_OVERLAP_SECONDS * clip.rate))


def _quietly(task: Callable[[Clip, bool | None], Signal], clip: Clip, span: Span) -> Signal:
    return task(cut(clip, span), False)
