"""How close an estimate is to the clean signal."""

import numpy as np
from jaxtyping import Bool, Float

from ..audio import Clip, InputError
from ..inference import Signal

Audio = Clip | Signal | Float[np.ndarray, "*channels time"]


def snr(clean: Audio, estimate: Audio, where: Bool[np.ndarray, "time"] | None = None) -> float:
    """The waveform's signal-to-noise ratio in dB, over all samples or those in `where`. NaN if silent.

    >>> round(snr(np.ones(4), np.full(4, 0.9)), 6)
    20.0
    """
    truth, guess = (part if where is None else part[..., where] for part in pair(clean, estimate))
    with np.errstate(divide="ignore"):
        return (
            float(10 * np.log10(np.sum(truth**2) / np.sum((truth - guess) ** 2))) if truth.any() else np.nan
        )


def coverage(
    clean: Audio, signal: Signal, probability: float = 0.9, where: Bool[np.ndarray, "time"] | None = None
) -> float:
    """The share of clean samples that lie within their credible intervals."""
    truth, _ = pair(clean, signal)
    low, high = signal.interval(probability)
    inside = (low <= truth) & (truth <= high)
    return float(np.mean(inside if where is None else inside[..., where]))


def pair(clean: Audio, estimate: Audio) -> tuple[Float[np.ndarray, "*shape"], Float[np.ndarray, "*shape"]]:
    """The two as arrays, which must be of one shape."""
    truth, guess = (
        audio.samples
        if isinstance(audio, Clip)
        else audio.mean
        if isinstance(audio, Signal)
        else np.asarray(audio)
        for audio in (clean, estimate)
    )
    if truth.shape != guess.shape:
        raise InputError(
            f"The clean signal is shaped {truth.shape} and the estimate {guess.shape}. Match them."
        )
    return truth, guess
