"""Itakura-Saito NMF with smooth activations: Turner and Sahani, eq. 24."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Float
from numpyro import deterministic, plate, sample

from ..audio import InputError
from .distributions.spectrogram import Spectrogram
from .features.background import Background, survey
from .features.frames import Scene
from .features.recording import constant
from .parts import priors
from .parts.activations import Layer
from .parts.background import FAINT, colour_curves, noise_prior, within_band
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

    name: ClassVar[str] = "is-tnmf"
    methods: ClassVar[tuple[str, ...]] = ("langevin", "map", "svi", "nuts")
    noises: ClassVar[tuple[str, ...]] = ("white", "coloured", "inferred", "steady")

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
        For inferred noise, see `real_noise`.
        """
        data = self.analyse(clip, noise_sd, noise_spectrum, rate, length)
        (bins, frames), layer = data.size, self.layer(data)

        if (atoms := layer.atoms) is None:  # no dictionary
            prior = over(priors.normal(self.atom_db), frequency=bins, component=self.components)
            atoms = priors.power(sample("atom_db", prior))
        innovations = sample("innovations", over(dist.Normal(), **layer.sizes()))
        with plate("component", len(layer.mean), dim=-2), plate("frame", frames):
            activations = deterministic("activations", layer.activations(innovations, frames))
        signal = atoms @ activations

        if self.infers_noise:
            curves = colour_curves(data.frames.transform.frequencies)
            signal = signal * jnp.exp(curves @ _standard("colour", band=curves.shape[1]))[:, None] + FAINT
            noise = self.real_noise(data)
        elif self.noise == "coloured":
            drift = self.noise_layer(data)
            wander = sample("noise_innovations", over(dist.Normal(), **drift.sizes("noise_factor")))
            noise = drift.atoms @ drift.activations(wander, frames)
        elif data.noise is None:
            noise_db = sample("noise_db", priors.normal(self.noise_db, data.frames.level_db))
            noise = priors.power(noise_db - data.frames.level_db).reshape(1, 1)
        else:
            noise = constant(data.noise)[:, None]

        spectrogram = Spectrogram(signal, noise, data.frames)
        sample("power", spectrogram, obs=data.power)
        if clip is None:
            deterministic("y", spectrogram.sound(numpyro.prng_key()))

    def real_noise(self, data: Scene) -> Float[Array, "frequency frames"]:
        """The part of the program for inferred noise. Every site is standard normal.

        noise[f, n] = spectrum[f] drift[f, n] + Σ_e shape[f, e] loudness[e, n], and zero in silence

        It is bounded softly, so that sound far above the floor is kept however unlike the atoms it is.
        """
        prior = noise_prior(data, self.noise)
        if data.frames.background.known:  # type: ignore[union-attr]
            return constant(np.outer(prior.centre, prior.presence))
        (bins, bands), (events, terms) = prior.bands.shape, prior.events.spread.shape
        spectrum = prior.spectrum(
            _standard("noise_curve", noise_factor=bands + 1), _standard("noise_detail", frequency=bins)
        )
        unrest = sample("noise_unrest", dist.Normal())
        wander = _standard("noise_innovations", **prior.drift.sizes("noise_factor"))
        shapes = _standard("event_shapes", band=bands, event=events)
        loudness = _standard("event_innovations", event=events, term=terms)
        return prior.bounded(prior.drifting(spectrum, unrest, wander) + prior.passing(shapes, loudness))

    @property
    def infers_noise(self) -> bool:
        return self.noise in ("inferred", "steady")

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

    def layer(self, scene: Scene) -> Layer:
        """The activations' prior. Its atoms are None unless they were trained."""
        layer = super().layer(scene)
        return within_band(layer, scene.frames) if self.infers_noise else layer

    def checked(self) -> dict[str, Any]:
        if self.infers_noise and self.dictionary is None:
            raise InputError(
                f"noise={self.noise!r} needs a dictionary, or learned atoms would take the noise over. "
                'Give Dictionary.speech(), or use noise="coloured".'
            )
        return super().checked()


def _standard(name: str, **sizes: int) -> Array:
    return sample(name, over(dist.Normal(), **sizes))  # type: ignore[return-value]
