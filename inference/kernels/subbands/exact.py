"""Exact answers for a `SubbandSum` with fixed parameters: its signal, and its held-out densities."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from ....audio import Clip, InputError
from ....models import CirculantSubbandSum, SubbandSum
from ....models.distributions.subbands.circulant import StationarySubbandSum
from ....models.distributions.subbands.whittle import Rational
from ...core import averaging, hooks
from ...core.identified import places
from ...core.program import Program, Values
from ...threads import thread_map
from . import gaps, smoother, stationary, wiener
from .smoother import BandMoments, Smoothed

PARAMETER_DRAWS = 32  # the signal's moments vary little between draws, so a few are enough
_BATCH = 16


def _solver(distribution: SubbandSum) -> Any:
    return wiener if isinstance(distribution, CirculantSubbandSum) else smoother


def smooth(distribution: SubbandSum, samples: Float[ArrayLike, "time"]) -> Smoothed:
    """The exact posterior of the clean signal, and every leave-one-out conditional.

    `SubbandSum` runs the Kalman smoother and `CirculantSubbandSum` the Wiener filter. Build the
    distribution in double precision.

    Returns:
        `mean` and `variance` of the signal without its noise, at every sample, gaps included; and
        `loo_mean` and `loo_variance` of each noisy sample given all other observed ones.

    >>> with jax.enable_x64(True):
    ...     tone = SubbandSum([0.3], [0.99], [1.0], jnp.full(100, 0.1))
    ...     smooth(tone, jnp.cos(0.3 * jnp.arange(100))).mean.shape
    (100,)
    """
    if not isinstance(distribution, SubbandSum):
        raise InputError(f"Only a SubbandSum can be smoothed, not {type(distribution).__name__}.")
    if jnp.shape(samples) != distribution.event_shape:
        raise InputError(f"Expected samples shaped {distribution.event_shape}, not {jnp.shape(samples)}.")
    if distribution.psi.dtype != jnp.float64:
        raise InputError("The smoother cannot be trusted in float32. Call numpyro.enable_x64() first.")
    with jax.enable_x64(True):
        offset = distribution.offset
        found = _solver(distribution).smooth(distribution, jnp.asarray(samples, float) - offset)
        return found._replace(mean=found.mean + offset, loo_mean=found.loo_mean + offset)


def signal_draw(bands: SubbandSum, value: Array, key: Array) -> Float[Array, "time"]:
    return bands.offset + _solver(bands).draw(bands, value - bands.offset, key)


def band_moments(bands: SubbandSum, value: Float[Array, "time"], hop: int) -> BandMoments:
    return _solver(bands).subbands(bands, value - bands.offset, hop)


def pointwise_log_density(bands: SubbandSum, value: Array) -> Float[Array, "time"]:
    """The circulant model is scored as what it approximates, or its first sample would be predicted from its last."""
    return smoother.loo_log_density(bands.system, value - bands.offset)


def hidden_log_density(bands: SubbandSum, clip: Clip) -> Float[Array, "blocks"]:
    """The joint log density of each of the clip's hidden blocks, given every sample outside that block."""
    hidden = hooks.hidden_samples(clip)
    system, length = bands.system._replace(mask=bands.observed.at[hidden].set(True)), hidden.shape[1]
    return smoother.block_log_density(system, clip.samples - bands.offset, length)[hidden[:, 0] // length]


@hooks.signal_moments.register(SubbandSum)
def _(program: Program, values: Values) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    return averaging.for_each(
        program, lambda *site: smooth(*site)[:2], averaging.spread(values, PARAMETER_DRAWS)
    )


@hooks.signal_draws.register(SubbandSum)
def _(program: Program, draws: list[Values], seed: int) -> Iterator[Float[np.ndarray, "time"]]:
    return averaging.for_each(program, signal_draw, draws, jax.random.split(jax.random.key(seed), len(draws)))


@hooks.pointwise.register(SubbandSum)
def _(program: Program, draws: list[Values]) -> Iterator[Float[np.ndarray, "time"]]:
    """By the FFT under each draw where that is exact, and otherwise by the Kalman smoother."""

    def described(bands: SubbandSum, value: Array) -> tuple[Any, ...] | None:
        if bands.amplitude is not None:
            return None
        noise = bands.system.noise_variance
        even = bands.observed.all() & (noise == noise[0]).all()
        return even, Rational.of(*bands.terms), noise[0], value - bands.offset

    def quickly(draw: Values) -> Float[np.ndarray, "time"] | None:
        even, *rest = jax.device_get(describe(draw)) or (False,)
        return stationary.loo_log_density(*rest) if even else None

    describe = averaging.prepared(program, described, draws[0])
    kalman = cache(lambda: averaging.prepared(program, pointwise_log_density, draws[0]))
    for first in range(0, len(draws), _BATCH):
        batch = draws[first : first + _BATCH]
        rows = list(thread_map(quickly, batch))
        left = [draw for draw, row in zip(batch, rows, strict=True) if row is None]
        slowly = iter(list(thread_map(kalman(), left)) if left else ())
        yield from (next(slowly) if row is None else row for row in rows)


@hooks.held_out.register(SubbandSum)
def _(program: Program, draws: list[Values], clip: Clip) -> Iterator[Float[np.ndarray, "blocks"]]:
    return averaging.for_each(program, lambda bands, _: hidden_log_density(bands, clip), draws)


@hooks.summaries.register
def _(bands: SubbandSum, value: Array, key: Array, rate: int) -> dict[str, hooks.Summary]:
    """Its total variance is the mean spectrum. Each sample of the signal is drawn from its own marginal."""
    chosen, noise = places(len(value)), bands.noise_variance.mean()
    if isinstance(bands, CirculantSubbandSum):
        noise, (mean, variance) = bands.noise_floor, wiener.moments_at(bands, value, chosen)
    elif isinstance(bands, StationarySubbandSum):  # several times as fast as the Kalman smoother
        circle, (key, gap_key) = gaps.Circle.of(np.frombuffer(bands.packed_mask, bool)), jax.random.split(key)
        whole = bands.wrapped(circle.length), circle.completed(bands, value, gap_key)
        mean, variance = wiener.moments_at(*whole, circle.places[chosen])
    else:
        mean, variance = (one[chosen] for one in smoother.smooth(bands, value - bands.offset)[:2])
    amplitude = bands.system.amplitude
    power = 1.0 if amplitude is None else jnp.mean(abs(amplitude) ** 2, axis=1, keepdims=True)
    omega = np.pi * np.geomspace(0.005, 0.99, len(chosen))
    spectrum = jnp.sum(power * Rational.of(*bands.terms).spectra(omega), axis=0) + noise
    signal = mean + jnp.sqrt(jnp.maximum(variance, 0)) * jax.random.normal(key, mean.shape)
    return {
        "total_variance": hooks.Summary(spectrum, hz=omega * rate / (2 * np.pi)),
        "signal": hooks.Summary(signal, seconds=chosen / rate),
    }


@hooks.smoothed_exactly.register(SubbandSum)
def _(program: Program) -> bool:
    return not issubclass(program.family, CirculantSubbandSum)
