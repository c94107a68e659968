"""Itakura-Saito NMF with smooth activations: Turner and Sahani, eq. 24."""

from dataclasses import dataclass
from typing import Any, ClassVar

from .distributions.spectrogram import Spectrogram
from .parts.nmf import TemporalModel


@dataclass(frozen=True, repr=False, kw_only=True)
class ISTNMF(TemporalModel):
    """`ISNMF` whose log activations are Gaussian processes in time.

    Each prior is given as the range that holds 95% of its mass.

    Args:
        components: The number of atoms L.
        dictionary: Trained atoms and activation priors, in place of the next three settings.
        atom_db: Each atom's variance in each bin (W).
        activation_db: Each activation (μ and σ), in dB above the clean signal's level.
        time_constant_s: How slowly activations change (τ).
        noise: "white" has a constant level. "coloured" drifts slowly around the given spectrum, or
            around one guessed from the clip's quieter moments.
        noise_db: The level of unknown white noise, as for `GTF`.
        reference_db: As for `GTF`.

    >>> from audiobayes.models import Dictionary
    >>> ISTNMF(dictionary=Dictionary.speech()).components
    128
    """

    name: ClassVar[str] = "is-tnmf"
    methods: ClassVar[tuple[str, ...]] = ("map", "svi", "nuts")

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
        signal = self.sample_variances(scene, len(scene.frames.transform.frequencies), "frequency")
        self.observe(Spectrogram(signal, self.sample_noise(scene), scene.frames), scene)
