"""Itakura-Saito NMF: Turner and Sahani, section VI-A."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Float

from ..audio.errors import finite_number
from .distributions.spectrogram import Spectrogram
from .features.frames import Scene
from .features.recording import constant
from .parts.activations import trained_layer
from .parts.base import sample_array
from .parts.nmf import NMFModel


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

    shape: float = 0.5
    floor_db: float = -80.0

    name: ClassVar[str] = "is-nmf"
    methods: ClassVar[tuple[str, ...]] = ("mu", "gibbs", "map", "svi", "nuts")

    def __call__(
        self,
        clip: Any = None,
        *,
        noise_sd: float | None = None,
        noise_spectrum: Any = None,
        rate: int | None = None,
        length: int | None = None,
    ) -> None:
        """The program. The arguments are those of `GTF`, and:

        Args:
            noise_spectrum: The noise's power, evenly from 0 Hz to half the rate. Its mean is the variance.
        """
        scene = self.scene(clip, noise_sd, noise_spectrum, rate, length)

        atoms: Any = self.trained_atoms(scene)
        if atoms is None:
            shape = [len(scene.frames.transform.frequencies), self.components]
            atoms = sample_array("atoms", self.prior, shape, ["frequency", "component"])
        shape = [atoms.shape[1], scene.frame_count]
        activations = sample_array("activations", self.prior, shape, ["component", "frame"])
        if scene.noise is None:
            noise = numpyro.sample("noise_variance", dist.InverseGamma(self.shape, self.noise_scale))
        else:
            noise = constant(scene.noise)

        self.observe(Spectrogram(atoms @ activations, jnp.reshape(noise, (-1, 1)), scene.frames), scene)

    @property
    def prior(self) -> dist.InverseGamma:
        """Of each entry of the atoms and of the activations."""
        return dist.InverseGamma(self.shape, self.scale)

    @property
    def scale(self) -> float:
        return 10 ** (self.floor_db / 20)

    @property
    def noise_scale(self) -> float:
        return 10 ** (self.noise_db[0] / 10)

    def trained_atoms(self, scene: Scene) -> Float[np.ndarray, "frequency components"] | None:
        """Scaled so that the activations' floor has the same effect as with learned atoms."""
        return (
            None
            if self.dictionary is None
            else 100 * self.scale * trained_layer(self.dictionary, scene.frames, 1).atoms
        )

    def exchangeable(self) -> dict[str, str]:
        return {"component": "atoms"} if self.dictionary is None else {}

    def checked(self) -> dict[str, Any]:
        shape, floor_db = (
            finite_number("shape", self.shape, above=0.1),
            finite_number("floor_db", self.floor_db),
        )
        return super().checked() | {"shape": shape, "floor_db": floor_db}
