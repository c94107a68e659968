"""Gamma-process NMF: Hoffman, Blei and Cook."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import deterministic, plate, sample

from .distributions.spectrogram import Spectrogram
from .features.frames import frames_of
from .parts.base import MonoModel
from .parts.priors import over
from .parts.settings import Count, Positive

_LEAST_SHARE = 0.005


@dataclass(frozen=True, repr=False, kw_only=True)
class GammaProcessNMF(MonoModel):
    """NMF that infers its number of components: each has a gain, and the prior keeps most gains near zero."""

    components: Count = field(default=24, kw_only=False)
    concentration: Positive = 1.0
    atom_shape: Positive = 0.1
    activation_shape: Positive = 0.1

    name: ClassVar[str] = "gamma-process-nmf"
    methods: ClassVar[tuple[str, ...]] = ("langevin", "map", "svi", "nuts")

    def __call__(self, clip: Any = None, *, rate: int | None = None, length: int | None = None) -> None:
        frames, size = frames_of(clip, rate, length), self.components
        bins, count = frames.power.shape
        atom, activation = (dist.Gamma(shape, shape) for shape in (self.atom_shape, self.activation_shape))

        gains = sample(
            "gains", over(dist.Gamma(self.concentration / size, self.concentration), component=size)
        )
        atoms = sample("atoms", over(atom, frequency=bins, component=size))
        activations = sample("activations", over(activation, component=size, frame=count))
        noise = sample("noise_variance", dist.LogNormal(-9.0, 3.5))

        spectrogram = Spectrogram((atoms * gains) @ activations, noise, frames)
        with plate("component", size):
            shares = (
                gains * jnp.sum(activations * (atoms.T @ (1 / spectrogram.mean)), axis=1) / (bins * count)
            )
            deterministic("shares", shares)
        deterministic("used", jnp.sum(shares > _LEAST_SHARE))
        sample("power", spectrogram, obs=None if clip is None else frames.power)
        if clip is None:
            deterministic("y", spectrogram.sound(numpyro.prng_key()))

    def first_guess(self, clip: Any) -> dict[str, Any]:
        """Every component is in use at first. Chains drop one far more readily than they find one."""
        shape = (len(frames_of(clip).power), self.components)
        return {"gains": np.full(self.components, 1 / self.components), "atoms": np.ones(shape)}

    @property
    def many_modes(self) -> bool:
        return True

    def exchangeable(self) -> dict[str, str]:
        return {"component": "shares"}
