"""Running a mono task on every channel of a clip."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..audio import Clip, InputError
from ..inference import Signal
from ..inference.results.signal import certain
from ..models.features.recording import mono_clip


def checked_clip(clip: Any, name: str = "The recording") -> Clip:
    if not isinstance(clip, Clip):
        raise InputError(
            f"{name} must be a Clip, not a {type(clip).__name__}. Use load(path) or Clip(samples, rate)."
        )
    return clip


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

    def draws(count: int, seed: int) -> np.ndarray:
        seeds = np.random.SeedSequence(seed).generate_state(len(signals))
        return np.stack([one.draws(count, int(own)) for one, own in zip(signals, seeds, strict=True)], axis=1)

    return Signal(
        np.stack([one.mean for one in signals]), np.stack([one.sd for one in signals]), clip.rate, draws
    )
