"""Restoring every channel of a clip on its own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from jaxtyping import Float

from ..audio import Clip, InputError
from ..inference import Posterior, Signal
from ..inference.results.signal import certain
from ..models.features.recording import mono_clip
from .pieces import PIECE_SECONDS


@dataclass(frozen=True, eq=False, repr=False)
class Restoration(Signal):
    """The `Signal` that `denoise` and `inpaint` return.

    Attributes:
        posteriors: With `keep_posteriors`, the fits behind it, with none of the task's corrections:
            one for each channel that is not silent, and under `LocalGTF` for each of its gaps.
    """

    posteriors: tuple[Posterior, ...] = ()


def restoration(signal: Signal, posteriors: Sequence[Posterior] | None) -> Restoration:
    return Restoration(signal.mean, signal.sd, signal.rate, signal.draws, tuple(posteriors or ()))


def posterior_list(clip: Clip, keep: bool) -> list[Posterior] | None:
    """Where a task puts its fits, if they are to be kept."""
    if keep and clip.duration > PIECE_SECONDS:
        raise InputError(
            f"Posteriors are kept for clips of up to {PIECE_SECONDS:g} s, not {clip.duration:.0f} s. Cut the clip."
        )
    return [] if keep else None


def each_channel(clip: Clip, task: Callable[[Clip, int], Signal]) -> Signal:
    """`task(channel, index)` for each channel on its own. A silent or constant one comes back as it is."""
    signals = []
    for index, samples in enumerate(np.atleast_2d(clip.samples)):
        channel = mono_clip(replace(clip, samples=samples), None)
        observed = samples[clip.mask]
        signals.append(
            task(channel, index) if np.ptp(observed) else certain(np.full(len(clip), observed[0]), clip.rate)
        )
    if clip.channels == 1:
        return signals[0]
    mean, sd = np.stack([one.mean for one in signals]), np.stack([one.sd for one in signals])
    return Signal(mean, sd, clip.rate, partial(_stacked_draws, signals))


def _stacked_draws(signals: list[Signal], count: int, seed: int) -> Float[np.ndarray, "count channels time"]:
    seeds = np.random.SeedSequence(seed).generate_state(len(signals))
    return np.stack([one.draws(count, int(own)) for one, own in zip(signals, seeds, strict=True)], axis=1)
