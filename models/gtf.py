"""The Gaussian time-frequency model of Turner and Sahani, sections III to V."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpyro import plate, sample

from ..audio import Clip, InputError
from .distributions.subbands.circulant import CirculantSubbandSum, StationarySubbandSum
from .distributions.subbands.subband_sum import SubbandSum
from .features.recording import FLOOR_DB, Waveform, constant, known_noise_variance, waveform
from .parts import priors
from .parts.bank import BankModel
from .parts.noise import between_knots
from .parts.priors import over
from .parts.settings import Bands, Count, Range


@dataclass(frozen=True, repr=False, kw_only=True)
class GTF(BankModel):
    """A recording as a sum of narrow-band Gaussian noises, each a complex AR(1) process, plus white noise.

    Each prior is given as the range that holds 95% of its mass.

    Args:
        bands: The number of sub-bands D.
        bank: "learned" infers centre frequencies and bandwidths. "fixed" is the paper's bank: centres
            log-spaced over `frequency_hz`, each 5% wide. Levels are inferred in both.
        frequency_hz: Centre frequencies (ω). The upper end is held below half the rate.
        bandwidth_hz: Full widths at half maximum (ψ).
        sharp: Make each band a cascade of two AR(1) processes, with steeper skirts.
        level_db: Each band's variance, in dB above the reference.
        noise_db: The noise variance (σ²), in dB above the reference.
        noise_knots: With more than one, the noise level is inferred at this many evenly spaced times,
            and interpolated in dB between them.
        reference_db: In dB of full scale. By default it is the recording's own level, and the
            recording's mean is taken as a constant offset.
        likelihood: "fft" (eq. 16) needs constant noise and no gaps. "kalman" is exact for any clip.
            "auto" takes "fft" where it applies. On a clip with gaps, its samplers draw the missing samples and
            then use the FFT.

    >>> import jax
    >>> from numpyro.infer import Predictive
    >>> Predictive(GTF(bands=4), num_samples=2)(jax.random.key(0), length=800)["y"].shape
    (2, 800)
    """

    bands: Bands = field(default=8, kw_only=False)
    level_db: Range = (-45.0, 5.0)
    noise_knots: Count = 1
    likelihood: Literal["auto", "fft", "kalman"] = "auto"

    name: ClassVar[str] = "gtf"
    methods: ClassVar[tuple[str, ...]] = ("nuts", "svi", "map", "kalman", "langevin", "chees")

    def __call__(
        self, clip: Any = None, *, noise_sd: Any = None, rate: int | None = None, length: int | None = None
    ) -> Float[Array, "time"]:
        """The program: the paper's eqs. 17 and 18, with its sub-bands z summed out.

            z[d, t] = ψ[d] exp(iω[d]) z[d, t − 1] + Gaussian innovation,    Var Re z[d, t] = power(level_db[d])
            y[t] = Σ_d Re z[d, t] + N(0, power(noise_db))

        ω is a band's centre frequency, and ψ follows from its bandwidth. Levels are in dB of full scale.

        Args:
            clip: A mono `Clip`, an array (give `rate` too), or None to draw from the prior.
            noise_sd: The noise's standard deviation if it is known: one number, or one a sample.
            rate: The rate of an array or of a prior draw (16000 by default).
            length: The samples in a prior draw (one second by default).
        """
        data = waveform(clip, rate, length, self.reference_db)

        with plate("band", self.bands):
            if self.bank == "learned":
                frequency_hz = sample("frequency_hz", self.frequency_prior(data.rate))
                bandwidth_hz = sample("bandwidth_hz", priors.log_normal(self.bandwidth_hz))
            else:
                frequency_hz, bandwidth_hz = self.fixed_bank(data.rate)
            level_db = sample("level_db", priors.normal(self.level_db, data.level_db))
        omega, psi = priors.radians(frequency_hz, data.rate), priors.decay(bandwidth_hz, data.rate)

        if noise_sd is None:
            knots = {"knot": self.noise_knots} if self.noise_knots > 1 else {}
            noise_db = sample("noise_db", over(priors.normal(self.noise_db, data.level_db), **knots))
            noise = priors.power(between_knots(noise_db, len(data.mask)))
        else:
            noise = constant(known_noise_variance(noise_sd, len(data.mask)))
        noise += priors.power(data.level_db + FLOOR_DB)

        bands = self._subband_sum(omega, psi, priors.power(level_db), noise, data)
        return sample("y", bands, obs=data.samples, infer={"event_dims": ["time"]})

    def _subband_sum(
        self, omega: Array, psi: Array, variance: Array, noise_variance: Array, data: Waveform
    ) -> SubbandSum:
        stationary = noise_variance.ndim == 0 and data.mask.all()
        if stationary and self.likelihood != "kalman":
            return CirculantSubbandSum(
                omega, psi, variance, noise_variance, len(data.mask), offset=data.offset, cascade=self.cascade
            )
        if self.likelihood == "fft":
            raise InputError('The FFT likelihood cannot take gaps or varying noise. Use likelihood="auto".')
        if noise_variance.ndim == 0 and self.likelihood == "auto":
            return StationarySubbandSum(
                omega, psi, variance, noise_variance, data.mask, offset=data.offset, cascade=self.cascade
            )
        noise_variance = jnp.broadcast_to(noise_variance, data.mask.shape)
        return SubbandSum(
            omega, psi, variance, noise_variance, mask=data.mask, offset=data.offset, cascade=self.cascade
        )

    def coordinates(self, estimate: dict[str, np.ndarray], clip: Clip) -> dict[str, np.ndarray]:
        knots = np.linspace(0, clip.times[-1], self.noise_knots)
        return super().coordinates(estimate, clip) | {"knot": knots}

    def cautions(self, estimate: dict[str, np.ndarray], clip: Clip) -> tuple[str, ...]:
        by_fft = self.likelihood != "kalman" and self.noise_knots == 1 and clip.mask.all()
        narrowest = estimate.get("bandwidth_hz", np.array(np.inf)).min()
        if by_fft and narrowest * clip.duration < 0.2:
            return (
                f"A band of {narrowest:.2g} Hz is narrower than the FFT likelihood resolves in "
                f'{clip.duration:.2g} s, so its width and level cannot be trusted. Use likelihood="kalman".',
            )
        return ()
