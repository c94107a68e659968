"""Probabilistic amplitude demodulation: Turner and Sahani."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.fft import idct
from jaxtyping import Float
from numpyro import deterministic, handlers, plate, sample
from scipy.ndimage import gaussian_filter1d

from ..audio import Clip
from .features.recording import constant, waveform
from .parts.base import MonoModel
from .parts.priors import over
from .parts.settings import Positive

_KNOTS = 4  # in one time constant; the envelope is a straight line between them
_FASTEST = 0.75  # cycles in one time constant; the prior leaves faster swings next to no power
_FLOOR = 1e-5  # of the clip's level, without which digital silence would have an infinite density


@dataclass(frozen=True, repr=False, kw_only=True)
class Demodulation(MonoModel):
    """A recording as a slow, positive envelope times a quick carrier of white noise.

    Args:
        time_constant_s: How slowly the envelope changes (τ).
        depth_db: The standard deviation of its level.

    >>> from audiobayes.audio import example
    >>> from audiobayes.inference import fit
    >>> fit(Demodulation(), example("speech").cut(0.3, 0.8), "map").estimate["envelope"].shape
    (101,)
    """

    time_constant_s: Positive = field(default=0.02, kw_only=False)
    depth_db: Positive = 15.0

    name: ClassVar[str] = "demodulation"

    def __call__(
        self, clip: Any = None, *, rate: int | None = None, length: int | None = None
    ) -> Float[Array, "time"]:
        """The program. With no clip it draws one, of this `rate` and `length`.

            log envelope ~ GP(log of the clip's rms, depth² exp(−Δt² / 2τ²))
            y[t] = envelope[t] · carrier[t],    carrier[t] ~ N(0, 1)

        The Gaussian process (GP) is a sum of cosines, whose weights have its spectral density as their variance.
        A real carrier is seldom white, so the likelihood has the power `sample_weight`.
        """
        data = waveform(clip, rate, length, None)
        length, hop = len(data.mask), self.hop(data.rate)
        count = 1 + -(-length // hop)
        spread = self.spread(count, hop / data.rate)

        weights = sample("weights", over(dist.Normal(0, spread), term=len(spread)))
        swing = idct(jnp.pad(weights, (0, count - len(spread))), norm="ortho")
        with plate("knot", count):
            envelope = deterministic("envelope", 10 ** (data.level_db / 20) * (jnp.exp(swing) + _FLOOR))

        between = np.arange(hop) / hop
        sd = (jnp.stack([envelope[:-1], envelope[1:]], axis=1) @ np.stack([1 - between, between])).ravel()
        carrier = over(dist.Normal(data.offset, sd[:length]).mask(data.mask), time=length)
        with handlers.scale(scale=constant(self.sample_weight(clip)) if isinstance(clip, Clip) else 1.0):
            return sample("y", carrier, obs=data.samples)

    def hop(self, rate: int) -> int:
        """The samples from one knot of the envelope to the next."""
        return max(1, int(self.time_constant_s * rate / _KNOTS))

    def sample_weight(self, clip: Clip) -> float:
        """How much a sample says of the envelope, beside one of a white carrier.

        The power of a coloured carrier flutters more. That is measured at rates just too fast for the envelope.
        """
        hop, centred = self.hop(clip.rate), clip.mask * (clip.samples - clip.samples[clip.mask].mean())
        starts = np.arange(0, len(clip), hop)
        energy, counts = (np.add.reduceat(one, starts) for one in (centred**2, 1.0 * clip.mask))
        local = gaussian_filter1d(energy, _KNOTS) / (gaussian_filter1d(counts, _KNOTS) + 1e-9)
        ratios = energy / (local + (_FLOOR * centred.std()) ** 2)
        flutter = np.abs(np.fft.rfft(ratios * counts.sum() / ratios.sum() - counts)) ** 2
        band = np.fft.rfftfreq(len(starts), 1 / _KNOTS) // _FASTEST == 1
        return float(1 / max(1, flutter[band].mean() / (2 * counts.sum()))) if band.any() else 1.0

    def spread(self, count: int, step_s: float) -> Float[np.ndarray, "terms"]:
        """The standard deviation of each cosine's weight, for so many knots that lie so far apart."""
        width = self.time_constant_s / step_s
        cycles = width / 2 * np.arange(count) / count
        density = width * np.sqrt(2 * np.pi) * np.exp(-2 * (np.pi * cycles[cycles < _FASTEST]) ** 2)
        return self.depth_db * np.log(10) / 20 * np.sqrt(density)

    def coordinates(self, estimate: dict[str, np.ndarray], clip: Clip) -> dict[str, np.ndarray]:
        return {"knot": np.arange(len(estimate["envelope"])) * self.hop(clip.rate) / clip.rate}
