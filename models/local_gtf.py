"""GTF for the few tens of milliseconds around a gap."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jaxtyping import ArrayLike, Bool, Float

from ..audio.errors import finite_number, whole_number
from .distributions.subband_sum import SubbandSum
from .features.recording import mono_clip, waveform
from .features.survey import WIDE_BANDS, Survey, survey
from .parts import priors
from .parts.base import Model

# Changes over the clip are sums of cosines. These are the prior scales of the slowest few.
_WARP_TERMS, _TERMS = 8, 3
_SWELL = np.array([1.0, 0.45, 0.22])
_PHASE = np.array([0.25, 0.13, 0.08])  # radians


@dataclass(frozen=True, repr=False, kw_only=True)
class LocalGTF(Model):
    """Narrow bands on the partials of a short clip, which glide in pitch together, and swell and drift a little.

    A few wide bands and a little white noise take the rest. Priors are centred on the peaks of the
    clip's own spectrum. Every site is standard normal, and is scaled in the program.

    Args:
        partials: The number of narrow bands.
        bandwidth_hz: Their typical width at low frequencies. It doubles by 1 kHz.
        warp: How far the pitch may stray from a straight glide, as a share of itself.
        swell_db: How far the level may rise or fall from the middle to either end.

    >>> import jax
    >>> from numpyro.infer import Predictive
    >>> Predictive(LocalGTF(partials=5), num_samples=1)(jax.random.key(0), length=800)["y"].shape
    (1, 800)
    """

    partials: int = field(default=20, kw_only=False)
    bandwidth_hz: float = 6.0
    warp: float = 0.01
    swell_db: float = 3.0

    name: ClassVar[str] = "local-gtf"
    methods: ClassVar[tuple[str, ...]] = ("nuts", "svi", "map", "kalman")

    def __call__(
        self, clip: Any = None, *, rate: int | None = None, length: int | None = None
    ) -> Float[Array, "time"]:
        """The program. The arguments are those of `GTF`. A prior draw has harmonics of 150 Hz."""
        data = waveform(clip, rate, length, None)
        if data.samples is None:
            times = np.arange(len(data.mask)) / data.rate
            orders = np.arange(1, self.partials + 1)
            seen = np.cos(2 * np.pi * 150 * np.outer(times, orders)) @ (1 / orders)
        else:
            observed = np.asarray(data.samples)[data.mask]
            seen = (np.asarray(data.samples) - observed.mean()) / observed.std()
        found = survey(seen, data.mask, data.rate, self.partials)
        observation = self.sample_distribution(
            found, data.mask, data.rate, priors.power(data.level_db), data.offset
        )
        return numpyro.sample("y", observation, obs=data.samples, infer={"event_dims": ["time"]})

    def sample_distribution(
        self, found: Survey, mask: Bool[ArrayLike, "time"], rate: int, level: Any = 1.0, offset: Any = 0.0
    ) -> SubbandSum:
        """The latent sites, and the waveform's distribution given them."""
        wide = np.arange(self.partials + WIDE_BANDS) >= self.partials
        swell = self.swell_db * np.log(10) / 20 * _SWELL
        with numpyro.plate("band", len(wide)):
            frequency_hz = found.frequency_hz + np.where(wide, 200.0, 12.0) * _standard("detuning")
            variance = jnp.exp(found.log_variance + np.where(wide, 2.5, 1.2) * _standard("level"))
            width = 0.7 * _standard("width")
            own_swell = _standard("own_swell", _TERMS) * swell
            own_phase = _standard("own_phase", _TERMS) * _PHASE
        shared_swell = _standard("swell", _TERMS) * swell
        warp = self.warp * _standard("warp", _WARP_TERMS) / np.arange(1, _WARP_TERMS + 1) ** 1.3
        narrow_hz = self.bandwidth_hz * (1 + found.frequency_hz / 1000) * jnp.exp(_standard("roughness"))
        bandwidth_hz = jnp.where(wide, 200 + found.frequency_hz / 2, narrow_hz) * jnp.exp(width)
        noise_variance = 1e-5 + jnp.exp(-9 + 2 * _standard("noise"))

        position = jnp.minimum((np.arange(np.shape(mask)[0]) + 0.5) / found.length, 1.0)
        cosines = jnp.cos(np.pi * np.arange(1, _WARP_TERMS + 1)[:, None] * position)
        delay = jnp.cumsum(found.glide * (2 * position - 1) + warp @ cosines)
        # Centred on the observed samples, or the envelope would sink there and bulge in the gap.
        centred = cosines[:_TERMS] - (cosines[:_TERMS] @ mask / jnp.sum(mask))[:, None]
        envelope, omega = shared_swell @ centred, priors.radians(frequency_hz, rate)
        phase = jnp.outer(omega, delay) + own_phase @ cosines[1 : _TERMS + 1]
        amplitude = jnp.exp(envelope + own_swell @ centred + 1j * phase)
        noise = level * noise_variance * jnp.exp(2 * envelope)
        return SubbandSum(
            omega, priors.decay(bandwidth_hz, rate), level * variance, noise, amplitude, mask, offset=offset
        )

    def prepared(self, data: Any, inputs: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        return mono_clip(data, inputs.pop("rate", None)), inputs

    def checked(self) -> dict[str, Any]:
        numbers = {
            name: finite_number(name, getattr(self, name), above=0)
            for name in ("bandwidth_hz", "warp", "swell_db")
        }
        return numbers | {"partials": whole_number("partials", self.partials)}


def _standard(name: str, *shape: int) -> Any:
    return numpyro.sample(name, dist.Normal().expand(shape).to_event(len(shape)))
