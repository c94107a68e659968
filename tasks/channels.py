"""Restoring the channels of a clip: each on its own, or pooled."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..audio import Clip, InputError
from ..audio.reading.tape import Tape
from ..inference import Posterior, Signal
from ..models.features.frames import Frames
from ..models.features.recording import Analysed, mono_clip
from .pieces import PIECE_SECONDS


@dataclass(frozen=True, eq=False, repr=False)
class Restoration(Signal):
    """The `Signal` that `denoise` and `inpaint` return.

    Attributes:
        posteriors: With `keep_posteriors`, the fits behind it, with none of the task's corrections:
            one for each channel that is not silent, and under `LocalGTF` for each of its gaps.
        kinds: From `denoise` with no `model`, the more probable kind of sound in each half minute
            that is not silent.
        hum_hz: The narrow lines that `denoise` took out, to the nearest hertz.
    """

    posteriors: tuple[Posterior, ...] = ()
    kinds: tuple[str, ...] = ()
    hum_hz: tuple[float, ...] = ()


class Pool(NamedTuple):
    """A clip's channels as one spectrogram, of their mean power, so that one filter serves them all."""

    whole: Clip
    clip: Analysed  # the loudest channel, with the pooled spectrogram
    channels: dict[int, Frames]  # those that are not silent

    @staticmethod
    def of(whole: Clip, frames_of: Callable[[Clip], Frames]) -> "Pool":
        clips = [mono_clip(replace(whole, samples=one), None) for one in np.atleast_2d(whole.samples)]
        channels = {index: frames_of(one) for index, one in enumerate(clips) if np.ptp(one.samples[one.mask])}
        loudest = max(channels, key=lambda index: channels[index].level)
        power = np.mean([np.abs(one.transform.values) ** 2 for one in channels.values()], axis=0)
        transform = replace(channels[loudest].transform, values=np.sqrt(power))
        level = float(np.mean([one.level for one in channels.values()]))
        return Pool(
            whole,
            Analysed.of(clips[loudest], replace(channels[loudest], transform=transform, level=level)),
            channels,
        )

    @property
    def live(self) -> list[int]:
        return list(self.channels)

    def analysed(self, frames: Frames) -> "Pool":
        """With this analysis of the pooled spectrogram, which programs then take as it is."""
        return self._replace(clip=Analysed.of(self.clip, frames))


def restoration(clip: Clip, signal: Signal, posteriors: Sequence[Posterior] | None) -> Restoration:
    kept = tuple(posteriors or ())
    return Restoration(signal.mean, signal.sd, signal.rate, signal.draws, kept, layout=clip.layout)


def posterior_list(clip: Clip | Tape, keep: bool) -> list[Posterior] | None:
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
            task(channel, index)
            if np.ptp(observed)
            else Signal.certain(np.full(len(clip), observed[0]), clip.rate)
        )
    if clip.channels == 1:
        return signals[0]
    mean, sd = np.stack([one.mean for one in signals]), np.stack([one.sd for one in signals])
    return Signal(mean, sd, clip.rate, partial(_stacked_draws, signals))


def _stacked_draws(signals: list[Signal], count: int, seed: int) -> Float[np.ndarray, "count channels time"]:
    seeds = np.random.SeedSequence(seed).generate_state(len(signals))
    return np.stack([one.draws(count, int(own)) for one, own in zip(signals, seeds, strict=True)], axis=1)
