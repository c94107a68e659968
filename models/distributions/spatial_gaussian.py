"""The channels of a mixture in each STFT bin, with Gaussian sources summed out."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float
from numpyro.distributions import constraints

from ..features.frames import synthesise
from ..features.mixing import Mixing
from ..features.multichannel import Layout
from . import hermitian
from .hermitian import Matrix, Vector
from .separable import Separable, Split


class Solved(NamedTuple):
    """With Σ the channels' covariance in each bin: Σ⁻¹, Σ⁻¹x, and the log density of x."""

    precision: Matrix
    whitened: Vector
    log_density: Float[Array, "frequency frames"]

    def pulls(
        self, covariance: Complex[Array, "sources channels channels frequency"]
    ) -> tuple[Float[Array, "sources frequency frames"], Float[Array, "sources frequency frames"]]:
        """The log density's slope along each of these covariances is the first less the second."""
        along, y = _entries(covariance), self.whitened
        scatter = hermitian.build(len(y), lambda i, k: y[i] * y[k].conj())
        return hermitian.trace_product(scatter, along), hermitian.trace_product(self.precision, along)


def solve(
    variance: Float[Array, "sources frequency frames"],
    covariance: Complex[Array, "sources channels channels frequency"],
    noise: Float[Array, "frequency 1"],
    mixture: Complex[Array, "channels frequency frames"],
) -> Solved:
    size, spatial = len(mixture), _entries(covariance)
    margin = 1 + 16 * jnp.finfo(variance.dtype).eps  # so that rounding cannot make a pivot negative

    def entry(i: int, k: int) -> Array:
        total = sum(variance[source] * spatial[i][k][source] for source in range(len(variance)))
        return total * margin + noise if i == k else total  # type: ignore[return-value]

    precision, log_determinant = hermitian.inverse(hermitian.build(size, entry))
    whitened = hermitian.times(precision, list(mixture))
    distance = sum((x.conj() * y).real for x, y in zip(mixture, whitened, strict=True))
    return Solved(precision, whitened, -distance - log_determinant - size * np.log(np.pi))


def draw_parts(
    variance: Float[Array, "sources frequency frames"],
    mixing: Mixing,
    noise: Float[Array, "frequency 1"],
    mixture: Complex[Array, "channels frequency frames"],
    key: Array,
) -> Complex[Array, "sources rank frequency frames"]:
    """Independent parts z of variance v, given that the mixture is Σ root z plus noise (eq. 9)."""
    sources, channels, rank = mixing.root.shape[:3]
    # Drawn by itself, the hiss would be fused into the sums below, and worked out again for every source.
    shocks = circular(key, (channels + sources * rank, *variance.shape[1:]))
    parts = jnp.sqrt(variance)[:, None] * shocks[channels:].reshape(sources, rank, *variance.shape[1:])
    hiss, root = jnp.sqrt(noise) * shocks[:channels], mixing.root[..., None]
    # Prior draws, each moved by its share of what their mix gets wrong.
    error = mixture - hiss - sum(root[j, :, k] * parts[j, k] for j in range(sources) for k in range(rank))
    whitened = solve(variance, mixing.covariance, noise, error).whitened
    return parts + variance[:, None] * sum(root[:, i].conj() * whitened[i] for i in range(channels))


def circular(key: Array, shape: tuple[int, ...]) -> Complex[Array, "*shape"]:
    """Complex normal numbers of unit variance."""
    real, imaginary = jax.random.normal(key, (2, *shape), jnp.float32) * 0.5**0.5
    return jax.lax.complex(real, imaginary)


def _entries(covariance: Complex[Array, "sources channels channels frequency"]) -> Matrix:
    return hermitian.build(covariance.shape[1], lambda i, k: covariance[:, i, k, :, None])


class SpatialGaussian(Separable):
    """x ~ CN(0, Σ_j v_j C_j + noise · I) in each bin, independently."""

    support = constraints.independent(constraints.complex, 3)
    dims = ("channel", "frequency", "frame")
    pytree_data_fields = ("source_variance", "mixing", "noise")
    pytree_aux_fields = ("layout",)

    def __init__(
        self,
        source_variance: Float[Array, "sources frequency frames"],
        mixing: Mixing,
        noise: Float[Array, "frequency 1"],
        layout: Layout,
    ) -> None:
        self.source_variance, self.mixing = jnp.asarray(source_variance), mixing
        self.noise, self.layout = noise, layout
        super().__init__(event_shape=(mixing.root.shape[1], *source_variance.shape[1:]), validate_args=False)

    def log_prob(self, value: Any, intermediates: Any = None) -> Float[Array, ""]:
        return self._solve(value).log_density.sum()

    def sample(
        self, key: Array | None, sample_shape: tuple[int, ...] = ()
    ) -> Complex[Array, "*batch channels frequency frames"]:
        (sources, _, rank, _), keys = self.mixing.root.shape, jax.random.split(key)  # type: ignore[arg-type]
        parts = circular(keys[0], (*sample_shape, sources, rank, *self.event_shape[1:]))
        parts = parts * jnp.sqrt(self.source_variance)[:, None]
        hiss = jnp.sqrt(self.noise) * circular(keys[1], sample_shape + self.event_shape)
        return jnp.einsum("jikf,...jkft->...ift", self.mixing.root, parts) + hiss

    def sound(self, key: Array) -> Float[Array, "channels time"]:
        return self.layout.level * synthesise(self.sample(key), self.layout.transform)

    def split(self, value: Any) -> Split:
        """The multichannel Wiener filter (eqs. 4, 5 and 7)."""
        solved, variance, covariance = self._solve(value), self.source_variance, self.mixing.covariance

        def read(cross: Array, own: Array) -> tuple[Array, Array]:
            mean = sum(cross[:, i, :, None].conj() * y for i, y in enumerate(solved.whitened))
            explained = solved.pulls(cross[:, :, None] * cross[:, None].conj())[1]
            return variance * mean, variance * jnp.maximum(own.real[..., None] - variance * explained, 0)

        images = [read(covariance[:, :, i], covariance[:, i, i]) for i in range(self.event_shape[0])]
        stacked = (jnp.stack(moment, axis=1) for moment in zip(*images, strict=True))
        return Split(*read(self.mixing.steering, self.mixing.own), *stacked)

    def draw_sources(self, value: Any, key: Array) -> tuple[Array, Array]:
        part_key, rest_key = jax.random.split(key)
        root, steering, own = self.mixing
        parts = draw_parts(self.source_variance, self.mixing, self.noise, jnp.asarray(value), part_key)
        # The source is a weighted sum of its parts, plus whatever of it never reaches the channels.
        gram = jnp.einsum("jikf,jilf->kljf", root.conj(), root)
        along = jnp.einsum("jikf,jif->kjf", root.conj(), steering)
        ridge = 1e-12 * jnp.trace(gram).real + 1e-30
        inverse = hermitian.inverse(
            hermitian.build(len(gram), lambda k, at: gram[k, at] + ridge * (k == at))
        )[0]
        weights = jnp.stack(hermitian.times(inverse, list(along)), axis=1)
        unheard = jnp.maximum(own - (abs(weights) ** 2).sum(axis=1), 0)[..., None] * self.source_variance
        source = jnp.einsum("jkf,jkft->jft", weights.conj(), parts)
        source += jnp.sqrt(unheard) * circular(rest_key, source.shape)
        return source, jnp.einsum("jikf,jkft->jift", root, parts)

    def _solve(self, value: Any) -> Solved:
        return solve(self.source_variance, self.mixing.covariance, self.noise, jnp.asarray(value))
