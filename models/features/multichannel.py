"""The STFT of a mixture, and the way back from its sources' coefficients to sound."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from ...audio import STFT, Clip, stft
from ...audio.autoregression import interpolate
from .mixing import Mixing


@dataclass(frozen=True, eq=False)
class Layout:
    """What turns sources' coefficients back into sound.

    Attributes:
        transform: The mixture's STFT.
        level: Its unit of amplitude within the model.
        gain: Each source's own signal is this many times its coefficients.
        delay: And this many samples earlier.
    """

    transform: STFT
    level: float
    gain: Float[np.ndarray, "sources"]
    delay: Int[np.ndarray, "sources"]


@lru_cache(maxsize=2)  # a program runs several times on one clip
def centred_stft(clip: Clip, size: int, hop: int, window: str) -> STFT:
    """A constant offset belongs to no source. Hidden blocks are filled roughly, from the samples round them."""
    centred = clip.samples - clip.samples[:, clip.mask].mean(axis=1, keepdims=True)
    return stft(Clip(interpolate(centred, clip.mask, clip.rate), clip.rate), size, hop, window)


class Mixture(NamedTuple):
    """A recording as the program sees it, in units of its own mean power.

    Attributes:
        coefficients: None for prior draws.
        mixing: None if it is to be inferred.
        floor: About the least that a source's variance can be.
        live: Which frames are not digital silence.
    """

    coefficients: Complex[np.ndarray, "channels frequency frames"] | None
    mixing: Mixing | None
    noise: Float[np.ndarray, "frequency 1"]
    floor: Float[np.ndarray, "frequency 1"]
    layout: Layout
    live: Bool[np.ndarray, "frames"]

    @property
    def size(self) -> tuple[int, int, int]:
        """Sources, frequencies and frames."""
        return len(self.layout.gain), *self.layout.transform.values.shape[1:]  # type: ignore[return-value]

    @property
    def frequencies(self) -> Float[np.ndarray, "frequency"]:
        return self.layout.transform.frequencies

    @property
    def channels(self) -> int:
        return len(self.layout.transform.values)
