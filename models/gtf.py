"""The Gaussian time-frequency model of Turner and Sahani, sections III to V."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Float

from ..audio import Clip, InputError
from ..audio.errors import finite_number, one_of, whole_number
from . import priors
from .base import Model, Waveform, hz_labels, waveform
from .circulant import CirculantSubbandSum
from .priors import Range
from .subband_sum import SubbandSum

FIXED_RELATIVE_BANDWIDTH = 0.05
FLOOR_DB = -100.0  # with no noise at all, a pure tone or digital silence has an infinite density


@dataclass(frozen=True, repr=False)
class GTF(Model):
    """A recording as a sum of narrow-band Gaussian noises, each a complex AR(1) process, plus white noise.

    Each prior is given as the range that holds 95% of its mass.

    Args:
        bands: The number of sub-bands D.
        bank: "learned" infers centre frequencies and bandwidths. "fixed" is the paper's bank: centres
            log-spaced over `frequency_hz`, each 5% wide. Levels are inferred in both.
        frequency_hz: Centre frequencies (ω). The upper end is held below half the rate.
        bandwidth_hz: Full widths at half maximum (ψ).
        level_db: Each band's variance, in dB above the reference.
        noise_db: The noise variance (σ²), in dB above the reference.
        noise_knots: With more than one, the noise level is inferred at this many evenly spaced times,
            and interpolated in dB between them.
        reference_db: In dB of full scale. By default it is the recording's own level, and the
            recording's mean is taken as a constant offset.
        likelihood: "fft" (eq. 16) needs constant noise and no gaps. "kalman" is exact for any clip.
            "auto" takes "fft" where it applies.

    >>> import jax
    >>> from numpyro.infer import Predictive
    >>> Predictive(GTF(bands=4), num_samples=2)(jax.random.key(0), length=800)["y"].shape
    (2, 800)
    """

    bands: int = 8
    bank: Literal["learned", "fixed"] = "learned"
    frequency_hz: Range = (50.0, 6000.0)
    bandwidth_hz: Range = (15.0, 600.0)
    level_db: Range = (-45.0, 5.0)
    noise_db: Range = (-60.0, 0.0)
    noise_knots: int = 1
    reference_db: float | None = None
    likelihood: Literal["auto", "fft", "kalman"] = "auto"

    name: ClassVar[str] = "gtf"
    methods: ClassVar[tuple[str, ...]] = ("nuts", "svi", "map", "kalman")

    def __call__(
        self, clip: Any = None, *, noise_sd: Any = None, rate: int | None = None, length: int | None = None
    ) -> Float[Array, "time"]:
        """The program. Sampled levels are in dB of full scale.

        Args:
            clip: A mono `Clip`, an array (give `rate` too), or None to draw from the prior.
            noise_sd: The noise's standard deviation if it is known: one number, or one a sample.
            rate: The rate of an array or of a prior draw (16000 by default).
            length: The samples in a prior draw (one second by default).
        """
        data = waveform(clip, rate, length, self.reference_db)

        with numpyro.plate("band", self.bands):
            if self.bank == "learned":
                frequency_hz = numpyro.sample("frequency_hz", self.frequency_prior(data.rate))
                bandwidth_hz = numpyro.sample("bandwidth_hz", priors.log_normal(self.bandwidth_hz))
            else:
                frequency_hz, bandwidth_hz = self.fixed_bank(data.rate)
            level_db = numpyro.sample("level_db", priors.normal(self.level_db, data.level_db))
        noise_variance = self._noise_variance(data, noise_sd) + priors.power(data.level_db + FLOOR_DB)

        omega = priors.radians(frequency_hz, data.rate)
        psi = priors.decay(bandwidth_hz, data.rate)
        observation = self._observation(omega, psi, priors.power(level_db), noise_variance, data)
        return numpyro.sample("y", observation, obs=data.samples, infer={"event_dims": ["time"]})

    def _noise_variance(self, data: Waveform, noise_sd: Any) -> Float[Array, "*time"]:
        length = len(data.mask)
        if noise_sd is not None:
            return jnp.asarray(known_noise_variance(noise_sd, length))
        prior = priors.normal(self.noise_db, data.level_db)
        if self.noise_knots == 1:
            return priors.power(numpyro.sample("noise_db", prior))
        with numpyro.plate("knot", self.noise_knots):
            noise_db = numpyro.sample("noise_db", prior)
        position = np.linspace(0, self.noise_knots - 1, length)
        left = np.minimum(position.astype(int), self.noise_knots - 2)
        return priors.power(noise_db[left] + (position - left) * jnp.diff(noise_db)[left])

    def _observation(
        self, omega: Array, psi: Array, variance: Array, noise_variance: Array, data: Waveform
    ) -> SubbandSum:
        stationary = noise_variance.ndim == 0 and data.mask.all()
        if stationary and self.likelihood != "kalman":
            return CirculantSubbandSum(
                omega, psi, variance, noise_variance, len(data.mask), offset=data.offset
            )
        if self.likelihood == "fft":
            raise InputError('The FFT likelihood cannot take gaps or varying noise. Use likelihood="auto".')
        noise_variance = jnp.broadcast_to(noise_variance, data.mask.shape)
        return SubbandSum(omega, psi, variance, noise_variance, mask=data.mask, offset=data.offset)

    def frequency_prior(self, rate: int) -> dist.TransformedDistribution:
        """Close to log-normal, but with no mass above half the rate."""
        return priors.logit_normal(self._frequency_range(rate), rate / 2)

    def fixed_bank(self, rate: int) -> tuple[Float[np.ndarray, "bands"], Float[np.ndarray, "bands"]]:
        """The centre frequencies and bandwidths, in Hz, of the paper's unadapted bank."""
        frequency_hz = np.geomspace(*self._frequency_range(rate), self.bands)
        return frequency_hz, FIXED_RELATIVE_BANDWIDTH * frequency_hz

    def _frequency_range(self, rate: int) -> Range:
        low, high = self.frequency_hz[0], min(self.frequency_hz[1], 0.475 * rate)
        if low >= high:
            raise InputError(f"frequency_hz starts at {low:g} Hz, too high for a rate of {rate}. Lower it.")
        return low, high

    def exchangeable(self) -> dict[str, str]:
        return {"band": "frequency_hz"} if self.bank == "learned" else {}

    def coordinates(self, estimate: dict[str, np.ndarray], clip: Clip) -> dict[str, np.ndarray]:
        centres = estimate["frequency_hz"] if self.bank == "learned" else self.fixed_bank(clip.rate)[0]
        return {"band": hz_labels(centres), "knot": np.linspace(0, clip.times[-1], self.noise_knots)}

    def cautions(self, estimate: dict[str, np.ndarray], clip: Clip) -> tuple[str, ...]:
        by_fft = self.likelihood != "kalman" and self.noise_knots == 1 and clip.mask.all()
        narrowest = estimate.get("bandwidth_hz", np.array(np.inf)).min()
        if by_fft and narrowest * clip.duration < 0.2:
            return (
                f"A band of {narrowest:.2g} Hz is narrower than the FFT likelihood resolves in "
                f'{clip.duration:.2g} s, so its width and level cannot be trusted. Use likelihood="kalman".',
            )
        return ()

    def __post_init__(self) -> None:
        one_of("bank", self.bank, ("learned", "fixed"))
        one_of("likelihood", self.likelihood, ("auto", "fft", "kalman"))
        checked: dict[str, Any] = {}
        for name in ("bands", "noise_knots"):
            checked[name] = whole_number(name, getattr(self, name))
        for name in ("frequency_hz", "bandwidth_hz", "level_db", "noise_db"):
            checked[name] = priors.checked_range(name, getattr(self, name), positive=name.endswith("hz"))
        if self.reference_db is not None:
            checked["reference_db"] = finite_number("reference_db", self.reference_db)
        self.__dict__.update(checked)


def known_noise_variance(noise_sd: Any, length: int) -> Float[np.ndarray, "*time"]:
    """The square of a standard deviation given as one number or one a sample."""
    sd = np.asarray(noise_sd, float)
    if sd.shape not in ((), (length,)):
        raise InputError(f"noise_sd must be one number or {length}, one a sample, not shaped {sd.shape}.")
    if not np.all(np.isfinite(sd) & (sd > 0)):
        raise InputError("noise_sd must be positive and finite. Mark unusable samples as gaps instead.")
    return sd**2
