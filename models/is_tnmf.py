"""Itakura-Saito NMF with smooth activations: Turner and Sahani, eq. 24."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import deterministic, plate, sample

from ..audio import InputError
from .distributions.spectrogram import Spectrogram
from .features.background import Background, survey
from .features.frames import Scene
from .parts import priors
from .parts.activations import ActivationPrior, bounded_exp, independent_prior, sum_of_cosines
from .parts.background import within_band
from .parts.nmf import TemporalModel
from .parts.noise import INFERRED, as_recorded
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
            around one guessed from the clip's quieter moments. "inferred" has an unknown spectrum,
            which drifts by an unknown amount, and passing events. "steady" is the cautious form of that,
            for sound that never pauses. These two need a dictionary. They also infer the channel's tone
            colour, pass over silence and fades, and read a given spectrum as that of a noise sample.
        noise_db: The level of unknown white noise, as for `GTF`.
        reference_db: As for `GTF`.

    >>> from audiobayes.models import Dictionary
    >>> ISTNMF(dictionary=Dictionary.speech()).components
    128
    """

    noise: Literal["white", "coloured", "inferred", "steady"] = "white"  # type: ignore[assignment]

    name: ClassVar[str] = "is-tnmf"
    methods: ClassVar[tuple[str, ...]] = ("langevin", "map", "svi", "nuts", "chees")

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
            log activations log H[k, ·] ~ GP(μ, σ² exp(−Δt² / 2τ²))
            power[f, n] ~ Gamma, with mean Σ_k W[f, k] H[k, n] + noise[f, n]

        The Gaussian process (GP) is a sum of cosines, whose weights have its spectral density as their variance.
        A dictionary holds trained atoms, and a process in which components rise and fall together.
        """
        data = self.analyse(clip, noise_sd, noise_spectrum, rate, length)
        bins, frames = data.size

        if self.dictionary is None:
            each_atom = over(priors.normal(self.atom_db), frequency=bins, component=self.components)
            atoms = priors.power(sample("atom_db", each_atom))
            process = independent_prior(self.components, self.activation_db, self.time_constant_s, data)
        else:
            process = self.activation_prior(data)
            atoms = process.atoms

        innovations = sample("innovations", over(dist.Normal(), **process.sizes()))
        weights = process.mixing @ (
            process.spread * innovations
        )  # spread is the root of the spectral density
        log_activations = process.mean[:, None] + sum_of_cosines(weights, frames)
        with plate("component", len(process.mean), dim=-2), plate("frame", frames):
            activations = deterministic("activations", bounded_exp(log_activations))

        signal, noise = as_recorded(atoms @ activations, data, self.noise, self.noise_db)
        spectrogram = Spectrogram(signal, noise, data.frames)
        sample("power", spectrogram, obs=data.power)
        if clip is None:
            deterministic("y", spectrogram.sound(numpyro.prng_key()))

    @property
    def infers_noise(self) -> bool:
        return self.noise in INFERRED

    def analyse(
        self,
        clip: Any,
        noise_sd: Any = None,
        noise_spectrum: Any = None,
        rate: Any = None,
        length: Any = None,
    ) -> Scene:
        """The spectrogram of the program's clip, and what is known or guessed of its noise."""
        scene = super().analyse(clip, noise_sd, noise_spectrum, rate, length)
        if not self.infers_noise:
            return scene
        frames, (bins, count) = scene.frames, scene.size
        given = None if scene.noise is None else scene.noise * frames.level
        if clip is None:
            usual = frames.level * 10 ** (np.mean(self.noise_db) / 10)
            centre = np.ones(bins) * (usual if given is None else given)
            uncut = np.full(bins, np.inf)
            found = Background(np.ones(count), uncut, uncut, centre, centre, noise_sd is not None)
        else:
            found = frames.background or survey(frames.transform, frames.observed, given)
        centre, level = found.floor if self.noise == "inferred" else found.plain, frames.level
        if clip is not None and self.reference_db is None:
            level = max(found.total.mean() - centre.mean(), 0.05 * found.total.mean())
        frames = replace(frames, observed=frames.observed & found.live, level=level, background=found)
        return Scene(scene.clip, frames, None if clip is None else frames.power, centre / level)

    def activation_prior(self, scene: Scene) -> ActivationPrior:
        """The activations' prior. Its atoms are None unless they were trained."""
        process = super().activation_prior(scene)
        return within_band(process, scene.frames) if self.infers_noise else process

    def checked(self) -> dict[str, Any]:
        if self.infers_noise and self.dictionary is None:
            raise InputError(
                f"noise={self.noise!r} needs a dictionary, or learned atoms would take the noise over. "
                'Give Dictionary.speech(), or use noise="coloured".'
            )
        return super().checked()
