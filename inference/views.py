"""The probabilistic filter bank, STFT and spectrogram (the paper's figure 1)."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact
from scipy.special import gammaincinv, ndtri

from ..audio import InputError
from ..audio.errors import whole_number
from ..models import SubbandSum
from . import averaging, exact
from .program import Program, Values
from .signal import tails

PARAMETER_DRAWS = 16
_MOST_BYTES = 4 * 2**30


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


def subbands(program: Program, values: Values, hop: int) -> Subbands:
    hop = whole_number("hop", hop)
    if not issubclass(program.family, SubbandSum):
        raise InputError("Only a model that observes one SubbandSum has sub-bands.")
    draws = averaging.spread(values, PARAMETER_DRAWS)
    banks = list(
        averaging.for_each(program, lambda observed, _: (observed.omega, len(observed.observed)), draws)
    )
    omega, samples = np.mean([bank[0] for bank in banks], axis=0), np.arange(0, banks[0][1], hop)
    if (size := 400 * len(omega) * len(samples)) > _MOST_BYTES:
        raise InputError(f"These sub-bands would need about {size / 2**30:.0f} GB. Use a larger hop.")

    real, phasor, power = averaging.Mixture(), averaging.Mixture(), averaging.Mixture()
    for mean, variance, pseudo in averaging.for_each(program, partial(exact.band_moments, hop=hop), draws):
        energy = np.abs(mean) ** 2
        real.add(mean.real, (variance + pseudo.real) / 2)
        phasor.add(mean, variance)
        spread = (
            variance**2 + np.abs(pseudo) ** 2 + 2 * (variance * energy + (pseudo * mean.conj() ** 2).real)
        )
        power.add(energy + variance, spread)

    def view(moments: averaging.Mixture, shift: np.ndarray | float = 1.0) -> View:
        sd = np.sqrt(np.maximum(moments.variance, 0))
        hz = omega * program.rate / (2 * np.pi)
        return View(moments.mean * shift, sd, hz, samples / program.rate, moments is power)

    # One shift for all draws: each draw's own ω would drift the phases apart and blur their mean.
    return Subbands(
        view(real), view(phasor), view(phasor, np.exp(-1j * np.outer(omega, samples))), view(power)
    )
