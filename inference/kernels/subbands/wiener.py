"""The Wiener filter by FFT (eqs. 9 and 10): `smoother` for the circulant model."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ....models import CirculantSubbandSum
from ....models.features.periodogram import bin_counts
from .smoother import BandMoments, Smoothed


@jax.jit
def smooth(model: CirculantSubbandSum, samples: Float[Array, "time"]) -> Smoothed:
    length, spectrum, noise = len(samples), model.spectrum(), model.noise_floor
    alpha = jnp.fft.irfft(jnp.fft.rfft(samples) / spectrum, length)
    precision = bin_counts(length) @ (1 / spectrum) / length
    return Smoothed(
        mean=samples - noise * alpha,
        variance=jnp.full(length, noise - noise**2 * precision),
        loo_mean=samples - alpha / precision,
        loo_variance=jnp.full(length, 1 / precision),
    )


@jax.jit
def draw(model: CirculantSubbandSum, samples: Float[Array, "time"], key: Array) -> Float[Array, "time"]:
    gain = jnp.maximum(1 - model.noise_floor / model.spectrum(), 0.0)
    white = jnp.fft.rfft(jax.random.normal(key, samples.shape, samples.dtype))
    return jnp.fft.irfft(
        gain * jnp.fft.rfft(samples) + jnp.sqrt(gain * model.noise_floor) * white, len(samples)
    )


@partial(jax.jit, static_argnums=2)
def subbands(model: CirculantSubbandSum, samples: Float[Array, "time"], hop: int) -> BandMoments:
    length = len(samples)
    bins = np.arange(length)
    spectrum = model.spectrum()[np.minimum(bins, length - bins)]
    whitened = jnp.fft.fft(samples) / spectrum

    def one(band: tuple[Array, Array, Array]) -> BandMoments:
        omega, psi, variance = (part[:, None] for part in band)
        distance = jnp.sin(np.pi * bins / length - omega / 2) ** 2
        lobe = jnp.sum(variance * (1 - psi**2) / ((1 - psi) ** 2 + 4 * psi * distance), axis=0)
        mean = jnp.fft.ifft(lobe * whitened)[::hop]
        return BandMoments(
            mean=mean,
            variance=jnp.full(mean.shape, jnp.mean(lobe * (2 - lobe / spectrum))),
            pseudo_variance=jnp.full(mean.shape, -jnp.mean(lobe * lobe[-bins] / spectrum), mean.dtype),
        )

    return lax.map(one, tuple(part.reshape(-1, len(model.omega)).T for part in model.terms))
