"""GTF for the few tens of milliseconds around a gap."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Float
from numpyro import plate, sample

from .distributions.subbands.subband_sum import SubbandSum
from .features.recording import Analysed, Waveform, waveform
from .features.survey import WIDE_BANDS, Survey, survey
from .parts import priors
from .parts.base import MonoModel
from .parts.settings import Bands, Positive


@dataclass(frozen=True, repr=False, kw_only=True)
class LocalGTF(MonoModel):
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

    partials: Bands = field(default=20, kw_only=False)
    bandwidth_hz: Positive = 6.0
    warp: Positive = 0.01
    swell_db: Positive = 3.0

    name: ClassVar[str] = "local-gtf"
    methods: ClassVar[tuple[str, ...]] = ("svi", "nuts", "map", "kalman", "langevin", "chees")

    def __call__(
        self, clip: Any = None, *, rate: int | None = None, length: int | None = None
    ) -> Float[Array, "time"]:
        """The program. The arguments are those of `GTF`. A prior draw has harmonics of 150 Hz.

            y[t] = Σ_d Re(a[d, t] z[d, t]) + exp(envelope[t]) · noise,    z: the sub-bands of `GTF`
            log a[d, t] = envelope[t] + own_swell[d, t] + i (ω[d] delay[t] + own_phase[d, t])

        The envelope (`swell`), the slope of the delay (a glide, plus `warp`) and each band's own
        changes are sums of a few slow cosines over the clip.
        """
        data, found = self.analyse(clip, rate, length)
        wide = np.arange(self.partials + WIDE_BANDS) >= self.partials
        normal, three = dist.Normal(), dist.Normal().expand([3]).to_event(1)
        swell_sd = self.swell_db * np.log(10) / 20 * np.array([1.0, 0.45, 0.22])  # from the slowest cosine up

        with plate("band", len(wide)):
            frequency_hz = found.frequency_hz + np.where(wide, 200.0, 12.0) * sample("detuning", normal)
            log_variance = found.log_variance + np.where(wide, 2.5, 1.2) * sample("level", normal)
            width = 0.7 * sample("width", normal)
            own_swell = swell_sd * sample("own_swell", three)
            own_phase = np.array([0.25, 0.13, 0.08]) * sample("own_phase", three)  # radians
        swell = swell_sd * sample("swell", three)
        warp = self.warp * np.arange(1, 9) ** -1.3 * sample("warp", normal.expand([8]).to_event(1))
        narrow_hz = self.bandwidth_hz * (1 + found.frequency_hz / 1000) * jnp.exp(sample("roughness", normal))
        noise = 1e-5 + jnp.exp(-9 + 2 * sample("noise", normal))

        bandwidth_hz = jnp.where(wide, 200 + found.frequency_hz / 2, narrow_hz) * jnp.exp(width)
        omega, psi = priors.radians(frequency_hz, data.rate), priors.decay(bandwidth_hz, data.rate)
        ramp, cosines, centred = found.shapes(data.mask, len(warp))
        envelope = swell @ centred[:3]
        delay = jnp.cumsum(found.glide * ramp + warp @ cosines)
        phase = jnp.outer(omega, delay) + own_phase @ cosines[1:4]
        amplitude = jnp.exp(envelope + own_swell @ centred[:3] + 1j * phase)

        level = priors.power(data.level_db)
        variance, noise = level * jnp.exp(log_variance), level * noise * jnp.exp(2 * envelope)
        bands = SubbandSum(omega, psi, variance, noise, amplitude, data.mask, offset=data.offset)
        return sample("y", bands, obs=data.samples, infer={"event_dims": ["time"]})

    def analyse(self, clip: Any, rate: Any = None, length: Any = None) -> tuple[Waveform, Survey]:
        """The program's clip, and the glide and partials that the priors centre on."""
        data = waveform(clip, rate, length, None)
        if isinstance(clip, Analysed) and clip.features is not None:
            return data, clip.features
        if data.samples is None:
            orders = np.arange(1, self.partials + 1)
            seen = np.cos(2 * np.pi * 150 * np.outer(np.arange(len(data.mask)) / data.rate, orders)) @ (
                1 / orders
            )
        else:
            observed = np.asarray(data.samples)[data.mask]
            seen = (np.asarray(data.samples) - observed.mean()) / observed.std()
        return data, survey(seen, data.mask, data.rate, self.partials)
