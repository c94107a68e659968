"""Itakura-Saito NMF: Turner and Sahani, section VI-A.

C. Févotte, N. Bertin and J.-L. Durrieu. "Nonnegative Matrix Factorization with the Itakura-Saito Divergence: With
Application to Music Analysis". Neural Computation 21(3), 793–830, 2009.
"""

from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Float
from numpyro import deterministic, sample
from pydantic import Field

from .distributions.spectrogram import Spectrogram
from .features.frames import Scene, averaged_over_gaps
from .features.recording import constant
from .parts.activations import trained_prior
from .parts.nmf import NMFModel
from .parts.priors import over
from .parts.settings import Finite


@dataclass(frozen=True, repr=False, kw_only=True)
class ISNMF(NMFModel):
    """The variance of each STFT bin as a sum of spectral atoms, each with its own activation in every frame.

    Every prior is inverse-gamma, which favours sparse factors and allows exact Gibbs sampling.
    Variances are in units of the clean signal's.

    Args:
        components: The number of atoms L.
        dictionary: Trained atoms. By default they are learned from the clip.
        shape: Of the priors. Smaller is vaguer.
        floor_db: The priors' scale for an atom times an activation: about the least that either can be.
        noise_db: Its lower end is the scale of the prior on white noise, in dB above the reference.
        reference_db: As for `GTF`.

    >>> import jax
    >>> from numpyro.infer import Predictive
    >>> Predictive(ISNMF(components=4), num_samples=1)(jax.random.key(0), length=800)["y"].shape
    (1, 800)
    """

    shape: Annotated[Finite, Field(gt=0.1)] = 0.5
    floor_db: Finite = -80.0

    name: ClassVar[str] = "is-nmf"
    methods: ClassVar[tuple[str, ...]] = ("langevin", "gibbs", "mu", "map", "svi", "nuts", "chees")

    def __call__(
        self,
        clip: Any = None,
        *,
        noise_sd: float | None = None,
        noise_spectrum: Any = None,
        rate: int | None = None,
        length: int | None = None,
    ) -> None:
        """The program: the paper's eqs. 22 and 23.

            atoms W[f, k],  activations H[k, n],  noise_variance ~ InverseGamma
            power[f, n] ~ Gamma, with mean Σ_k W[f, k] H[k, n] + noise_variance

        The arguments are those of `GTF`, and:

        Args:
            noise_spectrum: The noise's power, evenly from 0 Hz to half the rate. Its mean is the variance.
        """
        data = self.analyse(clip, noise_sd, noise_spectrum, rate, length)
        bins, frames = data.size
        sparse = dist.InverseGamma(self.shape, self.scale)

        if self.dictionary is None:
            atoms = sample("atoms", over(sparse, frequency=bins, component=self.components))
        else:
            atoms = self.trained_atoms(data)
        activations = sample("activations", over(sparse, component=atoms.shape[1], frame=frames))

        if data.noise is None:
            noise = sample("noise_variance", dist.InverseGamma(self.shape, self.noise_scale))
        else:
            noise = constant(data.noise)

        spectrogram = Spectrogram(atoms @ activations, jnp.reshape(noise, (-1, 1)), data.frames)
        sample("power", spectrogram, obs=data.power)
        if clip is None:
            deterministic("y", spectrogram.sound(numpyro.prng_key()))

    def analyse(
        self,
        clip: Any,
        noise_sd: Any = None,
        noise_spectrum: Any = None,
        rate: Any = None,
        length: Any = None,
    ) -> Scene:
        """The spectrogram of the program's clip. A frame that lies on a gap counts by its expected power."""
        scene = super().analyse(clip, noise_sd, noise_spectrum, rate, length)
        if scene.clip is None or scene.frames.observed.all():
            return scene
        frames = averaged_over_gaps(scene.frames, scene.clip.mask)
        return scene._replace(frames=frames, power=frames.power)

    @property
    def scale(self) -> float:
        return 10 ** (self.floor_db / 20)

    @property
    def noise_scale(self) -> float:
        return 10 ** (self.noise_db[0] / 10)

    def trained_atoms(self, scene: Scene) -> Float[np.ndarray, "frequency components"]:
        """Scaled so that the activations' floor has the same effect as with learned atoms."""
        assert self.dictionary is not None
        return 100 * self.scale * trained_prior(self.dictionary, scene.frames, 1).atoms

    def exchangeable(self) -> dict[str, str]:
        return {"component": "atoms"} if self.dictionary is None else {}
