"""The STFT of a mixture, and the way back from its sources' coefficients to sound."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from jaxtyping import Float, Int

from ...audio import STFT, Clip, stft


@dataclass(frozen=True, eq=False)
class Layout:
    """What turns sources' coefficients back into sound.

    Attributes:
        transform: The mixture's STFT.
        level: Its unit of amplitude within the model.
        gain: Each source's own signal is this many times its coefficients.
        delay: And this many samples earlier.
        surviving: The share of the coefficients' error variance that reaches the waveform.
    """

    transform: STFT
    level: float
    gain: Float[np.ndarray, "sources"]
    delay: Int[np.ndarray, "sources"]
    surviving: float


@lru_cache(maxsize=2)  # a program runs several times on one clip
def centred_stft(clip: Clip, size: int, hop: int, window: str) -> STFT:
    """A constant offset belongs to no source."""
    return stft(Clip(clip.samples - clip.samples.mean(axis=1, keepdims=True), clip.rate), size, hop, window)
