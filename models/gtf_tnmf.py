"""Sub-bands whose amplitudes follow a temporal NMF: Turner and Sahani, section VI-C."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jaxtyping import Float

from ..audio import Clip, InputError
from ..audio.errors import finite_number, one_of
from .distributions.spectrogram import Spectrogram
from .distributions.subband_sum import SubbandSum
from .features.frames import FLOOR, Frames, between_frames
from .features.recording import constant, mono_clip
from .parts.bank import BankModel, window_spectra
from .parts.nmf import TemporalModel
from .parts.priors import Range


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

    bands: int = field(default=40, kw_only=False)
    bandwidth_hz: Range = (5.0, 600.0)
    atom_db: Range = (-60.0, 0.0)
    likelihood: Literal["spectrogram", "kalman"] = "spectrogram"
    narrowest_hz: float = 15.0

    name: ClassVar[str] = "gtf-tnmf"
    methods: ClassVar[tuple[str, ...]] = ("map", "svi", "nuts", "kalman")

    def __call__(
        self,
        clip: Any = None,
        *,
        noise_sd: float | None = None,
        noise_spectrum: Any = None,
        rate: int | None = None,
        length: int | None = None,
    ) -> None:
        """The program. The arguments are those of `ISNMF`."""
        scene = self.scene(clip, noise_sd, noise_spectrum, rate, length)
        frames, source = scene.frames, None if clip is None else mono_clip(clip, rate)

        with numpyro.plate("band", self.bands):
            omega, psi = self.sample_bank(frames.transform.rate, self.narrowest_hz)
        variances = self.sample_variances(scene, self.bands, "band")
        noise = self.sample_noise(scene)

        exact = self._waveform(omega, psi, variances, noise, frames, source) if noise.size == 1 else None
        if self.likelihood == "spectrogram":
            signal = window_spectra(omega, psi, self.sharp, frames.transform.window) @ variances
            self.observe(Spectrogram(signal, noise, frames, exact), scene)
        elif exact is None:
            raise InputError('The Kalman likelihood needs white noise. Use likelihood="spectrogram".')
        else:
            samples = None if source is None else source.samples * source.mask
            numpyro.sample("y", exact, obs=samples, infer={"event_dims": ["time"]})

    def _waveform(
        self,
        omega: Float[Array, "bands"],
        psi: Float[Array, "bands"],
        variances: Float[Array, "bands frames"],
        noise: Float[Array, "1 1"],
        frames: Frames,
        source: Clip | None,
    ) -> SubbandSum:
        level, length = constant(frames.level), frames.transform.length
        return SubbandSum(
            omega,
            psi,
            jnp.full(self.bands, level),
            jnp.full(length, level * (noise[0, 0] + FLOOR)),
            amplitude=between_frames(jnp.sqrt(variances), frames),
            mask=None if source is None else source.mask,
            offset=constant(frames.offset),
            sharp=self.sharp,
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
        one_of("likelihood", self.likelihood, ("spectrogram", "kalman"))
        found = super().checked() | {
            "narrowest_hz": max(0.0, finite_number("narrowest_hz", self.narrowest_hz))
        }
        if self.dictionary is not None:
            found |= {"bands": len(self.dictionary.atoms), "bank": "fixed", "sharp": self.dictionary.sharp}
        return found
