"""Itakura-Saito NMF with smooth activations: Turner and Sahani, eq. 24."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpyro
import numpyro.distributions as dist
from numpyro import deterministic, plate, sample

from .distributions.spectrogram import Spectrogram
from .features.recording import constant
from .parts import priors
from .parts.nmf import TemporalModel
from .parts.priors import over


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
    methods: ClassVar[tuple[str, ...]] = ("map", "svi", "nuts", "langevin")

    def __call__(
        self,
        clip: Any = None,
        *,
        noise_sd: float | None = None,
        noise_spectrum: Any = None,
        rate: int | None = None,
        length: int | None = None,
    ) -> None:
        """The program: the paper's eqs. 23 and 24. The arguments are those of `ISNMF`.

            atoms W[f, k] = power(atom_db[f, k]),    atom_db ~ Normal
            log activations H[k, ·] = mean + a smoothing of innovations,    innovations ~ Normal(0, 1)
            power[f, n] ~ Gamma, with mean Σ_k W[f, k] H[k, n] + noise[f, n]

        Smoothed white noise is a Gaussian process. Coloured noise drifts by a second such process.
        """
        data = self.analyse(clip, noise_sd, noise_spectrum, rate, length)
        (bins, frames), layer = data.size, self.layer(data)

        if (atoms := layer.atoms) is None:  # no dictionary
            prior = over(priors.normal(self.atom_db), frequency=bins, component=self.components)
            atoms = priors.power(sample("atom_db", prior))
        innovations = sample("innovations", over(dist.Normal(), **layer.sizes()))
        with plate("component", len(layer.mean), dim=-2), plate("frame", frames):
            activations = deterministic("activations", layer.activations(innovations, frames))

        if self.noise == "coloured":
            drift = self.noise_layer(data)
            wander = sample("noise_innovations", over(dist.Normal(), **drift.sizes("noise_factor")))
            noise = drift.atoms @ drift.activations(wander, frames)
        elif data.noise is None:
            noise_db = sample("noise_db", priors.normal(self.noise_db, data.frames.level_db))
            noise = priors.power(noise_db - data.frames.level_db).reshape(1, 1)
        else:
            noise = constant(data.noise)[:, None]

        spectrogram = Spectrogram(atoms @ activations, noise, data.frames)
        sample("power", spectrogram, obs=data.power)
        if clip is None:
            deterministic("y", spectrogram.sound(numpyro.prng_key()))
