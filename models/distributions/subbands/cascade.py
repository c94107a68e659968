"""Bands that are cascades of AR(1) stages on one carrier. Each further stage steepens the skirts by 6 dB an octave."""

from functools import cache, partial
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float
from numpy.polynomial import Polynomial

Cascade = tuple[float, ...]
"""The rates at which the stages decay, relative to each other. No two are equal."""
PLAIN, SHARP = (1.0,), (1.0, 2.0)


def ar1_terms(
    omega: Float[Array, "bands"],
    psi: Float[Array, "bands"],
    variance: Float[Array, "bands"],
    cascade: Cascade,
) -> tuple[Float[Array, "terms"], Float[Array, "terms"], Float[Array, "terms"]]:
    """The ω, ψ and variance of AR(1) covariances that add up to the bands'.

    They are the partial fractions of a cascade's spectrum, so some have a negative variance. Those are no
    processes by themselves, but the Kalman and FFT algebra needs only the sum to be one.
    """
    if len(cascade) == 1:
        return omega, psi, variance
    rates = _rates(psi, cascade)
    apart = jnp.where(
        np.eye(len(cascade), dtype=bool)[..., None], rates[0], jnp.expm1(rates[:, None] - rates)
    )
    shares = 1 / jnp.prod(apart / rates[0] * jnp.expm1(-rates[:, None] - rates) / rates[0], axis=1)
    return jnp.tile(omega, len(cascade)), jnp.exp(-rates).ravel(), (variance * shares / shares.sum(0)).ravel()


def _rates(psi: Float[Array, "bands"], cascade: Cascade) -> Float[Array, "stages bands"]:
    """−log ψ of each stage, so that the cascade is as wide at half power as an AR(1) band of decay ψ."""
    return jnp.outer(
        np.array(cascade) * _widening(cascade), jnp.maximum(-jnp.log(jnp.maximum(psi, 1e-3)), 1e-12)
    )


@cache
def _widening(cascade: Cascade) -> float:
    """The s for which Π (1 + 1 / (s · rate)²) is two."""
    squares = np.square(cascade)
    roots = (Polynomial.fromroots(-squares) / squares.prod() - 2).roots()
    return float(roots.real.max() ** -0.5)


@partial(jax.jit, static_argnums=(3, 4))
def draw_bands(
    omega: Float[Array, "bands"], psi: Float[Array, "bands"], key: Array, length: int, cascade: Cascade
) -> Complex[Array, "bands time"]:
    """Stationary bands whose real parts have unit variance."""
    count = len(cascade)
    shocks = lax.complex(*jax.random.normal(key, (2, length + max(2, count), len(psi)), psi.dtype))
    decays = psi[None] if count == 1 else jnp.exp(-_rates(psi, cascade))[::-1]
    # Stage i is x[i, t] = decay · x[i, t − 1] + x[i − 1, t], and stage −1 is white noise of unit variance.
    products: dict[tuple[int, int], Any] = {}
    for row, column in product(range(count), repeat=2):
        earlier = [(row, column - 1), (row - 1, column), (row - 1, column - 1)]
        left, above, both = (products.get(at, 1.0) for at in earlier)
        products[row, column] = (left + above - both) / jnp.maximum(1 - decays[row] * decays[column], 1e-12)
    covariance = jnp.stack(list(products.values()), axis=1).reshape(-1, count, count)
    starts = jnp.einsum("bij,jb->ib", lax.map(jnp.linalg.cholesky, covariance), shocks[:count])
    stage = shocks[-length:]
    for pole, start in zip(decays * jnp.exp(1j * omega), starts, strict=True):
        stage = lax.scan(lambda state, shock, pole=pole: (pole * state + shock,) * 2, start, stage)[1]  # type: ignore[misc]
    return stage.T / jnp.sqrt(covariance[:, -1, -1:])
