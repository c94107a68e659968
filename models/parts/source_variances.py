"""Priors on a source's variance in each bin, for `LocalGaussian`. Each is a short program of its own."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jaxtyping import Float
from numpyro import factor, sample
from numpyro.distributions import constraints

from .priors import over


def patches_and_spectra(
    neighbourhood: tuple[int, int], components: int, source: int, frequency: int, frame: int
) -> Float[Array, "sources frequency frames"]:
    """A scale that bins share: blur(patches) + atoms @ activations.

    So small a shape is nearly flat in decibels. The means, 100 and 10, are in units of the mixture's power.
    """
    grid = {"patch_frequency": frequency + neighbourhood[0] - 1, "patch_frame": frame + neighbourhood[1] - 1}
    scale = blur(sample("patches", over(dist.Gamma(0.05, 0.05 / 100), source=source, **grid)), neighbourhood)
    if components:
        scale += low_rank(dist.Gamma(0.05, 0.05 / 10), components, source, frequency, frame)
    return scale


def pyramid(neighbourhood: tuple[int, int]) -> Float[np.ndarray, "bins frames"]:
    """A patch's share in each bin that it covers. The shares add up to one."""
    weights = np.outer(*(np.bartlett(size + 2)[1:-1] for size in neighbourhood))
    return weights / weights.sum()


@partial(jax.jit, static_argnums=1, inline=True)
def blur(
    patches: Float[Array, "*sources more more"], neighbourhood: tuple[int, int]
) -> Float[Array, "*sources frequency frames"]:
    """The sum of all patches' shares in each bin, so that a loud bin makes those around it loud."""
    for axis in (-2, -1):
        tent, whole = pyramid(neighbourhood).sum(axis=-1 - axis).tolist(), patches
        length = whole.shape[axis] - len(tent) + 1
        patches = sum(w * lax.slice_in_dim(whole, at, at + length, axis=axis) for at, w in enumerate(tent))  # type: ignore[assignment]
    return patches


def low_rank(
    prior: dist.Distribution, components: int, source: int, frequency: int, frame: int
) -> Float[Array, "sources frequency frames"]:
    """Atoms times activations, as in `ISNMF`."""
    atoms = sample("atoms", over(prior, source=source, frequency=frequency, component=components))
    return atoms @ sample("activations", over(prior, source=source, component=components, frame=frame))


def improper(
    shape: float, floor: Float[Array, "frequency 1"], **size: int
) -> Float[Array, "sources frequency frames"]:
    """The paper's inverse-gamma prior, whose shape of zero or less leaves it with no finite mass."""
    variance = sample("variance", over(dist.ImproperUniform(constraints.positive, (), ()), **size))
    factor("improper_prior", improper_density(variance, shape, floor))
    return variance


@jax.jit
def improper_density(
    variance: Float[Array, "sources frequency frames"], shape: float, floor: Any
) -> Float[Array, ""]:
    return -jnp.sum((shape + 1) * jnp.log(variance) + floor / variance)
