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

_LEAST_SHARE = 0.02  # fainter components are idle, or model only the window's leakage


@dataclass(frozen=True, repr=False, kw_only=True)
class GammaProcessNMF(MonoModel):
    """NMF that infers its number of components: each has a gain, and the prior keeps most gains near zero.

    A fit's `shares` give each component's share of the signal's power, and `used` counts those over 2%.
    Variances are in units of the clip's.

    Args:
        components: The most that can be used (L). Raise it if `used` comes near it.
        concentration: Larger favours more components (α).
        atom_shape: Of the prior of each atom in each bin (a). Smaller is sparser.
        activation_shape: The same for each activation in each frame (b).

    >>> import jax
    >>> from numpyro.infer import Predictive
    >>> Predictive(GammaProcessNMF(8), num_samples=1)(jax.random.key(0), length=800)["y"].shape
    (1, 800)
    """

    components: Count = field(default=24, kw_only=False)
    concentration: Positive = 1.0
    atom_shape: Positive = 0.1
    activation_shape: Positive = 0.1

    name: ClassVar[str] = "gamma-process-nmf"
    methods: ClassVar[tuple[str, ...]] = ("langevin", "map", "svi", "nuts", "chees")

    def __call__(self, clip: Any = None, *, rate: int | None = None, length: int | None = None) -> None:
        """The program. With no clip it draws one, of this `rate` and `length`.

        gains θ[k] ~ Gamma(α / L, α),    atoms W[f, k] ~ Gamma(a, a),    activations H[k, n] ~ Gamma(b, b)
        power[f, n] ~ Gamma, with mean Σ_k θ[k] W[f, k] H[k, n] + noise_variance
        """
        frames, size = frames_of(clip, rate, length), self.components
        bins, count = frames.power.shape
        gain = dist.Gamma(self.concentration / size, self.concentration)
        atom, activation = (dist.Gamma(shape, shape) for shape in (self.atom_shape, self.activation_shape))

        gains = sample("gains", over(gain, component=size))
        atoms = sample("atoms", over(atom, frequency=bins, component=size))
        activations = sample("activations", over(activation, component=size, frame=count))
        noise = sample("noise_variance", dist.LogNormal(-9.0, 3.5))

        powers = gains * atoms.mean(axis=0) * activations.mean(axis=1)
        with plate("component", size):
            shares = deterministic("shares", powers / powers.sum())
        deterministic("used", jnp.sum(shares > _LEAST_SHARE))

        spectrogram = Spectrogram((atoms * gains) @ activations, noise, frames)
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
