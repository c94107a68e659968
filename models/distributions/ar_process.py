"""The Gaussian of an autoregression, with its missing samples integrated out."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import ArrayLike, Bool, Float, Int

from ...audio import InputError


class Banded(NamedTuple):
    """The Cholesky factor L of a banded precision: its blocks on the diagonal, and those to their left."""

    roots: Float[Array, "blocks size size"]
    links: Float[Array, "blocks size size"]

    @staticmethod
    def of(rows: Float[Array, "blocks size twice"]) -> "Banded":
        """From each block's rows of the lower triangle, in the columns of the block before and in its own."""

        def step(before: Array, row: Array) -> tuple[Array, tuple[Array, Array]]:
            left, own = jnp.split(row, 2, axis=1)
            link = solve_triangular(before, left.T, lower=True).T
            root = jnp.linalg.cholesky(own + jnp.tril(own, -1).T - link @ link.T)
            return root, (root, link)

        return Banded(*lax.scan(step, jnp.eye(rows.shape[1]), rows)[1])

    def whitened(self, vector: Float[Array, "places"]) -> Float[Array, "places"]:
        """L⁻¹ times a vector."""

        def step(before: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
            found = solve_triangular(block[0], block[2] - block[1] @ before, lower=True)
            return found, found

        parts = self._blocks(vector)
        return lax.scan(step, 0 * parts[0], (*self, parts))[1].ravel()[: len(vector)]

    def coloured(self, vector: Float[Array, "places"]) -> Float[Array, "places"]:
        """L⁻ᵀ times a vector, which turns white noise into a draw."""

        def step(later: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
            found = solve_triangular(block[0], block[2] - later, lower=True, trans="T")
            return found @ block[1], found

        parts = self._blocks(vector)
        return lax.scan(step, 0 * parts[0], (*self, parts), reverse=True)[1].ravel()[: len(vector)]

    def solved(self, vector: Float[Array, "places"]) -> Float[Array, "places"]:
        return self.coloured(self.whitened(vector))

    def _blocks(self, vector: Float[Array, "places"]) -> Float[Array, "blocks size"]:
        return jnp.pad(vector, (0, -len(vector) % self.roots.shape[1])).reshape(self.roots.shape[:2])


class Damage(NamedTuple):
    """What lies between a clean signal and its recording: offset, clicks, and clipping at `limits`.

    `beyond` is what the clipping cut off, and `missing` lists the samples that were lost.
    """

    offset: Any
    clicks: Float[ArrayLike, "#time"]
    beyond: Float[ArrayLike, "#time"]
    limits: Float[np.ndarray, "2"]
    missing: Int[ArrayLike, "missing"]


class ARProcess(dist.Distribution):
    """An autoregression, as a distribution over `(time,)`. Missing samples are integrated out exactly.

        x[t] = Σ_k coefficients[k] x[t − 1 − k] + N(0, noise_variance[t]),    y[t] = offset + x[t]

    Args:
        coefficients: `(order,)`, with that of the nearest sample first.
        noise_variance: `(time,)`. With a `mask`, one number will do.
        mask: `(time,)`, true where observed. Pass `clip.mask`.
        offset: A constant added to every sample.
        opening: The variance of the first `order` samples, which have too few before them and are independent.
        damage: Clicks and clipping, as `AR` builds them. It takes the place of `mask` and `offset`.

    >>> from numpyro import sample
    >>> def my_ar(clip):
    ...     coefficients = sample("coefficients", dist.Normal().expand([16]).to_event(1))
    ...     variance = sample("variance", dist.LogNormal(-10, 4))
    ...     sample("y", ARProcess(coefficients, variance, clip.mask), obs=clip.samples)
    """

    support = dist.constraints.real_vector
    dims = ("time",)
    pytree_data_fields = ("coefficients", "noise", "opening", "damage")

    def __init__(
        self,
        coefficients: Any,
        noise_variance: Any,
        mask: Any = None,
        *,
        offset: Any = 0.0,
        opening: Any = 1.0,
        damage: Damage | None = None,
    ) -> None:
        shape = jnp.shape(noise_variance if mask is None else mask)
        if jnp.ndim(coefficients) != 1 or len(shape) != 1 or jnp.shape(noise_variance) not in ((), shape):
            raise InputError(
                "ARProcess needs coefficients shaped (order,), and a noise_variance or a mask shaped (time,). "
                "Pass mask=clip.mask."
            )
        missing = np.empty(0, int) if mask is None else np.flatnonzero(~np.asarray(mask, bool))
        self.coefficients, self.opening = coefficients, opening
        self.noise = noise_variance if jnp.ndim(noise_variance) else jnp.full(shape, noise_variance)
        self.damage = damage or Damage(offset, 0.0, 0.0, np.array([-np.inf, np.inf]), missing)
        super().__init__(event_shape=shape, validate_args=False)

    @property
    def whitener(self) -> Float[Array, "lags"]:
        return jnp.append(1.0, -self.coefficients)

    @property
    def early(self) -> Bool[np.ndarray, "time"]:
        return np.arange(self.event_shape[0]) < len(self.coefficients)

    @property
    def weights(self) -> Float[Array, "time"]:
        """The precision of each prediction."""
        return jnp.where(self.early, 0.0, 1 / self.noise)

    def clean(self, value: Float[ArrayLike, "time"]) -> Float[Array, "time"]:
        """The process behind a recording, with zeros where it is missing."""
        offset, clicks, beyond, _, missing = self.damage
        return (jnp.asarray(value) - offset - clicks + beyond).at[missing].set(0.0)

    def errors(self, clean: Float[Array, "time"]) -> Float[Array, "time"]:
        """Each sample less its prediction."""
        past = jnp.pad(clean, (len(self.coefficients), 0))
        return sum(
            one * past[len(past) - len(clean) - lag :][: len(clean)] for lag, one in enumerate(self.whitener)
        )  # type: ignore[return-value]

    def pressure(self, clean: Float[Array, "time"]) -> Float[Array, "time"]:
        """The precision matrix times a signal."""
        return (
            self.errors((self.weights * self.errors(clean))[::-1])[::-1] + self.early * clean / self.opening
        )

    def band(self, places: Int[ArrayLike, "*places"]) -> Float[Array, "*places lags"]:
        """The precision matrix between each of these samples and those before it. The last lag is always zero."""
        lags, padded = np.arange(len(self.whitener) + 1), jnp.pad(self.whitener, (0, len(self.whitener)))
        ahead = jnp.pad(self.weights, (0, len(lags)))[jnp.asarray(places)[..., None] + lags[:-1]]
        band = (ahead * self.whitener) @ padded[lags[:-1, None] + lags]
        return band.at[..., 0].add(jnp.asarray(self.early)[places] / self.opening)

    def precision(self, places: Int[ArrayLike, "places"], free: Any = True, extra: Any = 0.0) -> Banded:
        """Of those of these samples that are `free`, given all others, with `extra` added to its diagonal.

        The places that are not free get a precision of one, and no links.
        """
        size, count = len(self.coefficients), np.size(places)
        rows = np.arange(count + -count % size).reshape(-1, size) + size
        columns, padding = np.hstack([rows - size, rows])[:, None], (size, -count % size)
        at, used = jnp.pad(jnp.asarray(places), padding), jnp.pad(jnp.broadcast_to(free, count), padding)
        lags = at[rows][..., None] - at[columns]
        counts = used[rows][..., None] & used[columns] & (lags >= 0) & (lags <= size)
        entries = jnp.take_along_axis(self.band(at[rows]), jnp.where(counts, lags, size + 1), axis=-1)
        diagonal = jnp.where(used, jnp.pad(jnp.broadcast_to(extra, count), padding), 1.0)[rows]
        return Banded.of(entries + diagonal[..., None] * np.eye(size, 2 * size, size))

    def filled(self, value: Float[ArrayLike, "time"], key: Array | None = None) -> tuple[Array, Array]:
        """The process with its missing samples at their mean, or drawn; and the log of their integral's volume."""
        clean, missing = self.clean(value), self.damage.missing
        if not np.size(missing):
            return clean, jnp.zeros(())
        factor = self.precision(missing)
        white = 0.0 if key is None else jax.random.normal(key, np.shape(missing))
        found = factor.coloured(white - factor.whitened(self.pressure(clean)[missing]))
        volume = np.size(missing) / 2 * np.log(2 * np.pi) - jnp.log(jnp.einsum("bii->bi", factor.roots)).sum()
        return clean.at[missing].set(found), volume

    def log_prob(self, value: Any, intermediates: Any = None) -> Float[Array, "*batch"]:
        def one(value: Array) -> Array:
            clean, volume = self.filled(value)
            sd = jnp.sqrt(jnp.where(self.early, self.opening, self.noise))
            return (
                dist.Normal(0, sd).log_prob(jnp.where(self.early, clean, self.errors(clean))).sum() + volume
            )

        return jnp.vectorize(one, signature="(t)->()")(value)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Float[Array, "*batch time"]:
        def step(past: Array, now: Any) -> tuple[Array, Array]:
            found = now[0] + jnp.where(now[1], 0.0, past @ self.coefficients)
            return jnp.roll(past, 1, -1).at[..., 0].set(found), found

        sd = jnp.sqrt(jnp.where(self.early, self.opening, self.noise))
        driven = jnp.moveaxis(sd * jax.random.normal(key, sample_shape + self.event_shape), -1, 0)
        clean = lax.scan(step, jnp.zeros((*sample_shape, len(self.coefficients))), (driven, self.early))[1]
        return jnp.clip(
            jnp.moveaxis(clean, 0, -1) + self.damage.offset + self.damage.clicks, *self.damage.limits
        )
