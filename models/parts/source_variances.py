"""Priors on the variance of each source in each bin: the swappable part of `LocalGaussian`."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, lax
from jaxtyping import Float
from numpyro.distributions import constraints

from ..is_nmf import ISNMF
from .base import sample_array

BIN_DIMS = ("source", "frequency", "frame")
FACTOR_SHAPE = 0.05
"""Of the gamma priors below. So small a shape is nearly flat in decibels."""
FACTOR_MEANS = {"patches": 100.0, "atoms": 10.0, "activations": 10.0}
"""In units of the mixture's power. They are vague: one loud bin may be a thousand times the mean."""


@dataclass(frozen=True)
class InverseGammaField:
    """variance ~ InverseGamma(shape, floor + blur(patches) + atoms @ activations).

    With neither patches nor atoms the bins are independent, as in the paper (eq. 3). A patch covers
    a neighbourhood, so a loud bin makes those around it loud. Atoms are spectra that recur.

    Attributes:
        neighbourhood: Bins and frames under a patch, or None for no patches.
        components: Atoms for each source, perhaps none.
    """

    shape: float
    neighbourhood: tuple[int, int] | None
    components: int

    def factor_shapes(self, sources: int, bins: int, frames: int) -> dict[str, tuple[int, int, int]]:
        shapes = {}
        if self.neighbourhood:
            shapes["patches"] = (
                sources,
                bins + self.neighbourhood[0] - 1,
                frames + self.neighbourhood[1] - 1,
            )
        if self.components:
            shapes["atoms"] = (sources, bins, self.components)
            shapes["activations"] = (sources, self.components, frames)
        return shapes

    def sample(
        self, floor: Float[Any, "frequency 1"], size: tuple[int, int, int]
    ) -> Float[Array, "sources frequency frames"]:
        factors = {
            name: sample_array(name, dist.Gamma(FACTOR_SHAPE, factor_rate(name)), shape, _DIMS[name])
            for name, shape in self.factor_shapes(*size).items()
        }
        if self.shape > 0:
            return sample_array(
                "variance", dist.InverseGamma(self.shape, self.scale(floor, factors)), size, BIN_DIMS
            )
        flat = dist.ImproperUniform(constraints.positive, (), ())
        variance = sample_array("variance", flat, size, BIN_DIMS)
        numpyro.factor("improper_prior", -jnp.sum((self.shape + 1) * jnp.log(variance) + floor / variance))
        return variance

    def scale(self, floor: Any, factors: Any) -> Float[Array, "#sources frequency #frames"]:
        scale = floor + (self.blur(factors["patches"]) if self.neighbourhood else 0)
        return scale + (factors["atoms"] @ factors["activations"] if self.components else 0)

    @property
    def weights(self) -> Float[np.ndarray, "bins frames"]:
        """A patch's share in each bin that it covers: a pyramid of unit sum."""
        assert self.neighbourhood
        tents = [np.bartlett(size + 2)[1:-1] for size in self.neighbourhood]
        return np.outer(*tents) / np.outer(*tents).sum()

    def blur(self, patches: Float[Array, "*sources more more"]) -> Float[Array, "*sources frequency frames"]:
        for axis in (-2, -1):
            tent, whole = self.weights.sum(axis=-1 - axis).tolist(), patches
            length = whole.shape[axis] - len(tent) + 1
            patches = sum(
                w * lax.slice_in_dim(whole, at, at + length, axis=axis) for at, w in enumerate(tent)
            )  # type: ignore[assignment]
        return patches

    def gather(self, values: Float[Array, "*sources frequency frames"]) -> Float[Array, "*sources more more"]:
        """The adjoint of `blur`."""
        return self.blur(
            jnp.pad(
                values, [(0, 0)] * (values.ndim - 2) + [(size - 1, size - 1) for size in self.weights.shape]
            )
        )


@dataclass(frozen=True)
class LowRank:
    """variance = atoms @ activations, with the priors of `ISNMF`."""

    nmf: ISNMF

    def factor_shapes(self, sources: int, bins: int, frames: int) -> dict[str, tuple[int, int, int]]:
        return InverseGammaField(1, None, self.nmf.components).factor_shapes(sources, bins, frames)

    def sample(
        self, floor: Float[Any, "frequency 1"], size: tuple[int, int, int]
    ) -> Float[Array, "sources frequency frames"]:
        atoms, activations = (
            sample_array(name, self.nmf.prior, shape, _DIMS[name])
            for name, shape in self.factor_shapes(*size).items()
        )
        return atoms @ activations


VariancePrior = InverseGammaField | LowRank
_DIMS = {
    "patches": ("source", "patch_frequency", "patch_frame"),
    "atoms": ("source", "frequency", "component"),
    "activations": ("source", "component", "frame"),
}


def factor_rate(name: str) -> float:
    return FACTOR_SHAPE / FACTOR_MEANS[name]
