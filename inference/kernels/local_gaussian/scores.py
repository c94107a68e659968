"""What a `SpatialGaussian` predicts of hidden samples, and what is identified in it."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ....audio import Clip
from ....models.distributions.spatial_gaussian import SpatialGaussian
from ...core import averaging, hooks, overlapping
from ...core.identified import bins, centre_draws, places
from ...core.program import Program, Values

CONTEXT = 192
"""Samples on each side that a block is conditioned on. It is the same for every window, so that all compare."""
ESCAPE = 1e-9
"""The share of white noise, at the recording's level, in every model's prediction of a block.

A model with fewer sources than channels all but rules out what it did not expect. Unbounded, its loss on the
loudest block would be millions of nats, and that one block would set both the score and its standard error.
"""


@hooks.held_out.register(SpatialGaussian)
def _(program: Program, draws: list[Values], clip: Clip) -> Iterator[Float[np.ndarray, "blocks"]]:
    layout, offset = program.layout, clip.samples[:, clip.mask].mean(axis=1, keepdims=True)
    variance = np.mean((clip.samples - offset)[:, clip.mask] ** 2)
    terms = np.sum((clip.samples - offset) ** 2 / variance + np.log(2 * np.pi * variance), axis=0)
    white = [-terms[start:end].sum() / 2 for start, end in clip.hidden]

    def spectra(mixture: SpatialGaussian, value: Array) -> Array:
        total = jnp.einsum("jft,jikf->ikft", mixture.source_variance, mixture.mixing.covariance)
        return layout.level**2 * (total + np.eye(len(value))[..., None, None] * mixture.noise)

    def density(one: overlapping.Spectra) -> Float[np.ndarray, "blocks"]:
        own = overlapping.nearby_log_density(layout.transform, one, clip, offset, CONTEXT)
        return np.logaddexp(own + np.log1p(-ESCAPE), np.add(white, np.log(ESCAPE)))

    return map(density, averaging.for_each(program, spectra, draws))


@hooks.summaries.register
def _(mixture: SpatialGaussian, value: Array, key: Array, rate: int) -> dict[str, hooks.Summary]:
    layout, frames = mixture.layout, places(value.shape[-1])
    reach = jnp.einsum("jiif->jf", mixture.mixing.covariance).real
    total = jnp.sum(reach[..., None] * mixture.source_variance, axis=0)
    noise = jnp.broadcast_to(mixture.noise, total.shape)[:, frames]
    few = SpatialGaussian(mixture.source_variance[..., frames], mixture.mixing, noise, layout)
    sources = centre_draws(*few.split(value[..., frames])[:2], layout.transform, frames, key)
    return {
        "total_variance": bins(total, layout.transform),
        "sources": sources._replace(values=layout.level * sources.values),
    }
