"""The probabilistic filter bank, STFT and spectrogram (the paper's figure 1)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact
from scipy.special import gammaincinv, ndtri

from ...audio import InputError
from .signal import tails


@dataclass(frozen=True, eq=False)
class View:
    """A time-frequency representation with its uncertainty.

    Attributes:
        mean: The posterior mean.
        sd: The posterior standard deviation; for complex values, the root of E|value − mean|².
        frequencies: Each band's centre in Hz.
        times: In seconds.
    """

    mean: Inexact[np.ndarray, "bands frames"]
    sd: Float[np.ndarray, "bands frames"]
    frequencies: Float[np.ndarray, "bands"]
    times: Float[np.ndarray, "frames"]
    _positive: bool = False

    @property
    def positive(self) -> bool:
        return self._positive

    def interval(self, probability: float = 0.9) -> Float[np.ndarray, "2 bands frames"]:
        """Credible limits, from the Gaussian with these moments, or the gamma for a spectrogram."""
        if np.iscomplexobj(self.mean):
            raise InputError("Complex values have no interval. Use the filter bank or the spectrogram.")
        quantiles = tails(probability)[:, None, None]
        if not self._positive:
            return self.mean + ndtri(quantiles) * self.sd
        shape = (self.mean / np.maximum(self.sd, 1e-6 * self.mean + 1e-300)) ** 2 + 1e-12
        return gammaincinv(shape, quantiles) * self.mean / shape

    def __repr__(self) -> str:
        return f"View({len(self.frequencies)} bands, {len(self.times)} frames)"


class Subbands(NamedTuple):
    """Four views of one posterior.

    Attributes:
        filter_bank: The real sub-bands x. With the offset, their means add up to the signal's.
        phasors: The complex sub-bands z (the probabilistic phase vocoder).
        stft: The same, shifted down to zero frequency: s = z exp(−iωt) (Bayesian spectrum estimation).
        spectrogram: The power |z|². Its mean is the paper's |E z|² plus the variance of z.
    """

    filter_bank: View
    phasors: View
    stft: View
    spectrogram: View
