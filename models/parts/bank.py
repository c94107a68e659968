"""The filter bank that GTF and GTF-tNMF share."""

from dataclasses import dataclass, field
from math import isqrt
from typing import Literal

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Float

from ...audio import Clip, InputError
from ..distributions.subbands.cascade import PLAIN, SHARP, Cascade, ar1_terms
from . import priors
from .base import NoisyModel
from .settings import Bands, Flag, PositiveRange, Range

FIXED_RELATIVE_BANDWIDTH = 0.05


@dataclass(frozen=True, repr=False, kw_only=True)
class BankModel(NoisyModel):
    """The settings are described under `GTF`."""

    bands: Bands = field(default=8, kw_only=False)
    bank: Literal["learned", "fixed"] = "learned"
    frequency_hz: PositiveRange = (50.0, 6000.0)
    bandwidth_hz: PositiveRange = (15.0, 600.0)
    sharp: Flag = False

    @property
    def cascade(self) -> Cascade:
        return SHARP if self.sharp else PLAIN

    def frequency_prior(self, rate: int) -> dist.TransformedDistribution:
        """Close to log-normal, but with no mass above half the rate."""
        return priors.logit_normal(self.frequency_range(rate), rate / 2)

    def fixed_bank(
        self, rate: int, narrowest_hz: float = 0.0
    ) -> tuple[Float[np.ndarray, "bands"], Float[np.ndarray, "bands"]]:
        """The centre frequencies and bandwidths, in Hz, of the paper's unadapted bank."""
        low, high = self.frequency_range(rate)
        frequency_hz = np.geomspace(low, high, self.bands)
        return frequency_hz, np.maximum(FIXED_RELATIVE_BANDWIDTH * frequency_hz, narrowest_hz)

    def frequency_range(self, rate: int) -> Range:
        low, high = self.frequency_hz[0], min(self.frequency_hz[1], 0.475 * rate)
        if low >= high:
            raise InputError(f"frequency_hz starts at {low:g} Hz, too high for a rate of {rate}. Lower it.")
        return low, high

    def exchangeable(self) -> dict[str, str]:
        return super().exchangeable() | ({"band": "frequency_hz"} if self.bank == "learned" else {})

    def coordinates(self, estimate: dict[str, np.ndarray], clip: Clip) -> dict[str, np.ndarray]:
        centres = estimate["frequency_hz"] if "frequency_hz" in estimate else self.fixed_bank(clip.rate)[0]
        return super().coordinates(estimate, clip) | {"band": hz_labels(centres)}


def hz_labels(frequency_hz: Float[np.ndarray, "bands"]) -> Float[np.ndarray, "bands"]:
    """The frequencies, rounded as far as leaves them distinct."""
    rounded = (np.round(frequency_hz, digits) for digits in range(1, 10))
    return next((labels for labels in rounded if len(set(labels)) == len(labels)), frequency_hz)


def window_spectra(
    omega: Float[Array, "bands"],
    psi: Float[Array, "bands"],
    cascade: Cascade,
    window: Float[np.ndarray, "size"],
) -> Float[Array, "frequency bands"]:
    """The power that a band of unit variance puts in each STFT bin: its spectrum seen through the window."""
    lags, size = np.arange(len(window)), len(window)
    centres, decays, shares = (part[:, None] for part in ar1_terms(omega, psi, jnp.ones(len(omega)), cascade))
    # A lag is so many strides and a remainder. That takes far fewer sines and cosines, which are most of the cost.
    stride = isqrt(size) + 1
    (far_cos, far_sin), (near_cos, near_sin) = (
        [jnp.exp(steps * jnp.log(decays)) * wave(steps * centres) for wave in (jnp.cos, jnp.sin)]
        for steps in (lags[::stride], lags[:stride])
    )
    real = jnp.stack([shares * far_cos, -shares * far_sin], axis=2) @ jnp.stack([near_cos, near_sin], axis=1)
    covariance = real.reshape(len(real), -1)[:, :size].reshape(-1, len(omega), size)
    taper = np.correlate(window, window, "full")[size - 1 :] * np.where(lags, 2.0, 1.0)
    return jnp.maximum(jnp.fft.rfft(covariance.sum(axis=0) * taper).real.T, 0.0)
