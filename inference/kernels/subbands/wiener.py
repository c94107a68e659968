"""The Wiener filter by FFT (eqs. 9 and 10): `smoother` for the circulant model."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from ....models import CirculantSubbandSum
from ....models.distributions.subbands.whittle import Rational
from ....models.features.periodogram import bin_counts
from .smoother import BandMoments, Smoothed

_ROW = 128  # bins; a sum of waves is taken a row at a time, which needs only small tables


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


def moments_at(
    model: CirculantSubbandSum, samples: Any, places: Int[np.ndarray, "places"]
) -> tuple[Float[Array, "places"], Float[Array, ""]]:
    """The mean and variance of the signal at a few samples, less its offset, for a small part of the cost of `smooth`.

    The bins are padded to a power of two, so that clips of about the same length share their code.
    """
    length, noise = len(samples), model.noise_floor
    xp: Any = jnp if isinstance(samples, jax.core.Tracer) else np  # NumPy transforms fixed data once
    bins = np.arange(max(_ROW, 1 << (length // 2).bit_length()))
    padding = (0, len(bins) - length // 2 - 1)
    spectrum = Rational.of(*model.terms).total(2 * np.pi * bins / length) + noise
    weights = np.pad(bin_counts(length) / length, padding) / spectrum
    rows = (weights * xp.pad(xp.fft.rfft(samples), padding)).reshape(-1, _ROW)
    along, down = (
        np.exp(2j * np.pi * np.outer(part, places) / length) for part in (bins[:_ROW], bins[::_ROW])
    )
    alpha = jnp.sum(down * (rows @ along), axis=0).real - model.offset / spectrum[0]
    return samples[places] - model.offset - noise * alpha, noise - noise**2 * weights.sum()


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
