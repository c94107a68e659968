"""Finding and mending clicks, dropouts and clipping."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from threadpoolctl import threadpool_limits

from ...audio import Clip, InputError
from ...audio.clip import runs
from ...audio.errors import one_of, seed_number
from ...audio.output import PathLike, whole_file
from ...inference import Signal
from ...inference.kernels.autoregression import Damaged, Fill, WindowFitter
from ...inference.progress import bar
from ...models import AR
from ..fits import configured, require_clip, with_progress
from . import texture
from .clicks import clicked, unclicked
from .clipping import declipped, limited
from .dropouts import find_dropouts
from .filling import check_gaps, filled
from .windows import MODEL, around

KINDS = ("click", "dropout", "clipping")
_CLICK, _DROPOUT, _CLIPPING = 1, 2, 3
_PIECE_SECONDS, _MARGIN_SECONDS = 20.0, 0.5
_ONE_LABEL_SECONDS = 0.05  # clipped crests this close together are one fault


class Fault(NamedTuple):
    """A stretch in seconds. `kind` is "click", "dropout" or "clipping", and channels count from 0."""

    start: float
    end: float
    kind: str
    channel: int


@dataclass(frozen=True, eq=False, repr=False)
class Repair(Signal):
    """The `Signal` that `repair` returns. Where nothing was found, `mean` is the input and `sd` is zero.

    Attributes:
        faults: What was found, in order of time. Each has a `start` and an `end` in seconds, a `kind`,
            and a `channel` that counts from 0. Clipped crests within 50 ms of each other are one fault.
    """

    faults: tuple[Fault, ...] = ()

    def save_labels(self, path: PathLike) -> None:
        """Write the faults as an Audacity label file."""
        lines = [
            f"{one.start:.6f}\t{one.end:.6f}\t{one.kind}{f', channel {one.channel + 1}' * (self.mean.ndim > 1)}\n"
            for one in self.faults
        ]
        with whole_file(path) as temporary:
            temporary.write_text("".join(lines), encoding="utf-8")


@with_progress
def repair(
    clip: Clip,
    *,
    find: Iterable[str] = KINDS,
    model: AR | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Repair:
    """Find clicks, dropouts and clipping, and restore those samples. All others stay as they are, bit for bit.

    Clipping includes soft saturation and the overflow of integers.

    Channels are treated apart. Any gaps that the clip already has are filled as dropouts.

    Args:
        find: Which of "click", "dropout" and "clipping" to look for.
        model: An `AR`, which may be edited. Clicks are sought under it, with one a second and a `swell_ms` of 0.5
            unless it says otherwise. Its priors also serve the windows that restore samples, each at an order
            that suits its length. The default is `AR(floor_db=-65)`.

    >>> from audiobayes.audio import example
    >>> samples = example("speech").cut(0.4, 0.7).samples.copy()
    >>> samples[1600:1604] += [0.4, -0.5, 0.3, -0.2]
    >>> repair(Clip(samples, 16000)).faults
    (Fault(start=0.1, end=0.10025, kind='click', channel=0),)
    """
    clip, seed = require_clip(clip), seed_number(seed)
    if not (find := [find] if isinstance(find, str) else list(find)):
        raise InputError(f"find is empty. Name some of {', '.join(KINDS)}.")
    for kind in find:
        one_of("What to find", kind, KINDS)
    too_long = check_gaps(clip)
    fitter = _fitter(MODEL if model is None else model)
    mean = np.array(np.atleast_2d(clip.samples), float)
    sd, kinds = np.zeros(mean.shape), np.zeros(mean.shape, np.int8)
    size = round(_PIECE_SECONDS * clip.rate)
    parts = [slice(start, min(len(clip), start + size)) for start in range(0, len(clip), size)]
    # More threads only slow such small matrices.
    with bar("repairing", clip.channels * len(parts), progress) as advance, threadpool_limits(1):
        for index, samples in enumerate(np.atleast_2d(clip.samples)):
            for part in parts:
                whole, inner = around(part, round(_MARGIN_SECONDS * clip.rate))
                piece = Damaged.of(samples[whole], ~clip.mask[whole], clip.rate)
                mean[index, part], sd[index, part], kinds[index, part] = (
                    one[inner] for one in _mended(fitter, piece, find, seed)
                )
                advance(1)
            for gap in too_long:  # a piece may lie wholly within it
                mean[index, gap], sd[index, gap] = Damaged.of(samples, ~clip.mask, clip.rate).level
    shape = clip.samples.shape
    draws = partial(_draws, fitter, mean, sd, clip, kinds == _CLIPPING)
    return Repair(
        mean.reshape(shape),
        sd.reshape(shape),
        clip.rate,
        draws,
        _faults(kinds, clip.rate),
        layout=clip.layout,
    )


def _fitter(model: AR) -> WindowFitter:
    model = configured(model, AR, "repair")
    if model.clipped_at is not None or model.reference_db is not None:
        raise InputError(
            "repair finds the levels of each window itself. Leave out clipped_at and reference_db."
        )
    model = replace(model, swell_ms=model.swell_ms or 0.5, clicks_per_second=model.clicks_per_second or 1.0)
    return WindowFitter(model)


def _mended(
    fitter: WindowFitter, piece: Damaged, find: list[str], seed: int
) -> tuple[Float[np.ndarray, "time"], Float[np.ndarray, "time"], Int[np.ndarray, "time"]]:
    """Each sample's mean, sd and kind. Clicks come last, since the edges of the rest would pass for them."""
    rate, lost = piece.rate, piece.missing
    cut, variance = (piece, np.zeros(len(lost))) if set(find) == {"click"} else limited(piece)
    if "dropout" in find:
        lost = lost | find_dropouts(fitter, piece._replace(sides=cut.sides))
    mean, sd = piece.samples, np.zeros(len(lost))
    if "clipping" in find:
        cut = cut._replace(missing=lost, sides=cut.sides * ~lost)
        fill = declipped(fitter, cut) if cut.sides.any() else Fill(cut.samples, sd)
        mean, sd = fill.mean, np.sqrt(variance + fill.variance)
    kinds = np.where(lost, _DROPOUT, _CLIPPING * (sd > 0))
    if lost.any():
        signal = filled(fitter, Damaged.of(mean, lost, rate), seed, False)
        mean, sd = signal.mean, np.where(lost, signal.sd, sd)
    if "click" in find and (hit := clicked(fitter, mean, rate) & ~lost).any():
        fill = unclicked(fitter, Damaged.of(mean, hit, rate))
        hit |= (fill.variance > 0) & (kinds == 0)
        mean, sd = np.where(hit, fill.mean, mean), np.where(hit, np.sqrt(fill.variance), sd)
        kinds[hit] = _CLICK
    return mean, sd, kinds


def _faults(kinds: Int[np.ndarray, "channels time"], rate: int) -> tuple[Fault, ...]:
    found: list[Fault] = []
    for channel, row in enumerate(kinds):
        for code, kind in enumerate(KINDS, _CLICK):
            for index, (start, end) in enumerate((runs(row == code) / rate).tolist()):
                joins = code == _CLIPPING and index and start - found[-1].end < _ONE_LABEL_SECONDS
                found.append(Fault(found.pop().start if joins else start, end, kind, channel))
    return tuple(sorted(found))


def _draws(
    fitter: WindowFitter,
    mean: Float[np.ndarray, "channels time"],
    sd: Float[np.ndarray, "channels time"],
    clip: Clip,
    clipped: Bool[np.ndarray, "channels time"],
    count: int,
    seed: int,
) -> Float[np.ndarray, "count *channels time"]:
    """No draw of a clipped sample lies within its limit."""
    seeds, recorded = np.random.SeedSequence(seed).generate_state(len(mean)), np.atleast_2d(clip.samples)
    found = np.stack(
        [
            texture.draws(fitter, one, spread, clip.rate, count, int(own))
            for one, spread, own in zip(mean, sd, seeds, strict=True)
        ],
        axis=1,
    )
    outwards = recorded - np.mean(recorded, axis=1, keepdims=True)
    clipped = clipped & (outwards * (mean - recorded) >= 0)  # an overflow comes back on the other side
    return np.where(clipped & (outwards * (found - recorded) < 0), recorded, found).reshape(
        count, *clip.samples.shape
    )
