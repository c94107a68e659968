"""Sub-bands whose amplitudes follow a temporal NMF: Turner and Sahani, section VI-C."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jaxtyping import ArrayLike, Float
from numpyro import deterministic, plate, sample

from ..audio import InputError
from .distributions.spectrogram import Spectrogram
from .distributions.subbands.subband_sum import SubbandSum
from .features.frames import FLOOR, Scene, between_frames
from .features.recording import constant
from .parts import priors
from .parts.bank import BankModel, window_spectra
from .parts.nmf import TemporalModel
from .parts.noise import as_recorded
from .parts.priors import over
from .parts.settings import Bands, NonNegative, PositiveRange, Range


@dataclass(frozen=True, repr=False, kw_only=True)
class GTFTNMF(TemporalModel, BankModel):
    """`GTF` whose bands swell and fade: their variances are the W H of `ISTNMF` (eq. 25).

    The settings are those of both, and:

    Args:
        dictionary: A trained bank, atoms and activation priors.
        likelihood: "kalman" is exact. "spectrogram" is a far quicker approximation for the
            parameters; the signal then still comes from the exact smoother, if the noise is white.
        narrowest_hz: A floor under every bandwidth. The spectrogram cannot see narrower bands, and
            would drive them towards pure tones, which the exact smoother would then believe.

    >>> GTFTNMF(bands=20, components=8, sharp=True)
    GTFTNMF(bands=20, components=8, sharp=True)
    """

    bands: Bands = field(default=40, kw_only=False)
    bandwidth_hz: PositiveRange = (5.0, 600.0)
    atom_db: Range = (-60.0, 0.0)
    likelihood: Literal["spectrogram", "kalman"] = "spectrogram"
    narrowest_hz: NonNegative = 15.0

    name: ClassVar[str] = "gtf-tnmf"
    methods: ClassVar[tuple[str, ...]] = ("langevin", "map", "svi", "nuts", "kalman", "chees")

    def __call__(
        self,
        clip: Any = None,
        *,
        noise_sd: float | None = None,
        noise_spectrum: Any = None,
        rate: int | None = None,
        length: int | None = None,
    ) -> None:
        """The program: the paper's eq. 25. The arguments are those of `ISNMF`.

            z[d, t]: the sub-bands of `GTF`, with unit variance
            a[d, t]² = Σ_k W[d, k] H[k, t]: the atoms and activations of `ISTNMF`, over bands
            y[t] = Σ_d a[d, t] Re z[d, t] + noise

        The spectrogram likelihood gives bin (f, n) the mean power Σ_d γ_d(f) a[d, n]² + noise, where
        γ_d is the band's spectrum seen through the window.
        """
        data = self.analyse(clip, noise_sd, noise_spectrum, rate, length)
        frames, rate = data.size[1], data.frames.transform.rate
        process = self.activation_prior(data)

        if self.bank == "learned":
            with plate("band", self.bands):
                frequency_hz = sample("frequency_hz", self.frequency_prior(rate))
                bandwidth_hz = sample("bandwidth_hz", priors.log_normal(self.bandwidth_hz, self.narrowest_hz))
        else:
            frequency_hz, bandwidth_hz = self.fixed_bank(rate, self.narrowest_hz)

        if (atoms := process.atoms) is None:  # no dictionary
            prior = over(priors.normal(self.atom_db), band=self.bands, component=self.components)
            atoms = priors.power(sample("atom_db", prior))
        innovations = sample("innovations", over(dist.Normal(), **process.sizes()))
        with plate("component", len(process.mean), dim=-2), plate("frame", frames):
            activations = deterministic("activations", process.activations(innovations, frames))

        variances, noise = as_recorded(atoms @ activations, data, self.noise, self.noise_db)
        spectrogram = self._spectrogram(frequency_hz, bandwidth_hz, variances, noise, data)
        if self.likelihood == "kalman":
            samples = None if data.clip is None else data.clip.samples * data.clip.mask
            sample("y", spectrogram.exact, obs=samples, infer={"event_dims": ["time"]})
        else:
            sample("power", spectrogram, obs=data.power)
            if clip is None:
                deterministic("y", spectrogram.sound(numpyro.prng_key()))

    def _spectrogram(
        self,
        frequency_hz: Float[ArrayLike, "bands"],
        bandwidth_hz: Float[ArrayLike, "bands"],
        variances: Float[Array, "bands frames"],
        noise: Float[Array, "#frequency #frames"],
        data: Scene,
    ) -> Spectrogram:
        """The bands as a spectrogram sees them. In white noise, its `exact` is the waveform's distribution."""
        frames, transform, exact = data.frames, data.frames.transform, None
        omega, psi = priors.radians(frequency_hz, transform.rate), priors.decay(bandwidth_hz, transform.rate)
        if noise.size == 1:
            level = constant(frames.level)
            exact = SubbandSum(
                omega,
                psi,
                jnp.full(self.bands, level),
                jnp.full(transform.length, level * (noise[0, 0] + FLOOR)),
                amplitude=between_frames(jnp.sqrt(variances), frames),
                mask=None if data.clip is None else data.clip.mask,
                offset=constant(frames.offset),
                cascade=self.cascade,
            )
        elif self.likelihood == "kalman":
            raise InputError('The Kalman likelihood needs white noise. Use likelihood="spectrogram".')
        return Spectrogram(
            window_spectra(omega, psi, self.cascade, transform.window) @ variances, noise, frames, exact
        )

    def fixed_bank(self, rate: int, narrowest_hz: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        if self.dictionary is None or self.dictionary.bandwidth_hz is None:
            return super().fixed_bank(rate, narrowest_hz)
        if rate != self.dictionary.rate:
            raise InputError(
                f"This bank was trained at {self.dictionary.rate} Hz, not {rate}. Resample the clip."
            )
        return self.dictionary.frequency_hz, self.dictionary.bandwidth_hz

    def checked(self) -> dict[str, Any]:
        found = super().checked()
        if self.dictionary is not None:
            found |= {"bands": len(self.dictionary.atoms), "bank": "fixed", "sharp": self.dictionary.sharp}
        return found
