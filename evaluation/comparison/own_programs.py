"""Scoring a user's own program: it gets the density of the samples, or a refusal that says what to write."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Bool, Float

from ...audio import STFT, Clip, InputError, stft
from ...inference import Posterior
from ...inference.core import averaging, hooks, masks, overlapping
from ...inference.core.program import Program, Values, unmasked, unwrapped
from ...inference.threads import thread_map
from ...models import ARProcess, Spectrogram, SubbandSum

_JOINT = (ARProcess, SubbandSum)


def check(posterior: Posterior) -> None:
    """Refuse a program whose densities would not be those of unseen data."""
    program = posterior.program
    if program.from_the_zoo or len(program.names("observed")) != 1:
        return
    with jax.enable_x64(True):
        if masks.ignores_mask(program, _first(posterior)) and _own_transform(posterior) is None:
            raise InputError(f"{program.label} cannot be ranked. {masks.IGNORED}")
        if _reads_its_own_data(posterior):
            raise InputError(
                f"{program.label} feeds the samples into their own distribution, so its score would not be that of "
                "the other models. For an autoregression, observe ARProcess(coefficients, variance, clip.mask), "
                "from audiobayes.models."
            )


def counted(posterior: Posterior) -> Bool[np.ndarray, "*points"] | bool:
    """The observed points that `numpyro.handlers.mask` and the like have left in the density."""
    if posterior.program.from_the_zoo or len(posterior.observed) != 1:
        return True
    with jax.enable_x64(True):
        distribution, value = posterior.program.observation(_first(posterior))
        flags = np.asarray(unmasked(distribution))
        while isinstance(
            distribution, dist.Independent | dist.MaskedDistribution | dist.ExpandedDistribution
        ):
            distribution = distribution.base_dist
    return np.broadcast_to(flags, np.shape(value)[: np.ndim(value) - distribution.event_dim])


def hidden_log_density(posterior: Posterior, draws: list[Values]) -> Float[np.ndarray, "draws blocks"] | None:
    """For a program that observes the samples on another scale, or the power of `stft`. None for any other."""
    program, clip = posterior.program, posterior.data
    if program.from_the_zoo or len(posterior.observed) != 1 or issubclass(program.family, Spectrogram):
        return None
    (value,) = posterior.observed.values()
    if value.shape == clip.samples.shape == clip.mask.shape:
        gain, offset = _affine(program, clip.samples[clip.mask], value[clip.mask])
        scaled = replace(clip, samples=gain * clip.samples + offset)
        return np.stack(list(hooks.held_out(program, draws, scaled))) + np.diff(clip.hidden)[0] * np.log(
            abs(gain)
        )
    if (found := _own_transform(posterior)) is not None:
        hooks.hidden_samples(clip)
        transform, level = found
        density = partial(overlapping.block_log_density, transform, clip=clip, offset=0.0)
        return np.stack(list(thread_map(lambda mean: density(level * mean), _means(program, draws))))
    return None


def _first(posterior: Posterior) -> Values:
    latent = posterior.program.names("latent")
    return {name: averaging.in_double_precision(posterior.basis[name][0, 0]) for name in latent}


def _affine(program: Program, samples: np.ndarray, observed: np.ndarray) -> tuple[float, float]:
    if np.array_equal(samples, observed):
        return 1.0, 0.0
    gain, offset = np.polyfit(samples, observed, 1)
    if not np.abs(gain * samples + offset - observed).max() < 1e-5 * observed.std():
        raise InputError(
            f"{program.label} observes something other than the samples or a multiple. {hooks.SCORABLE}"
        )
    return float(gain), float(offset)


def _means(program: Program, draws: list[Values]) -> Iterator[Float[np.ndarray, "frequency frames"]]:
    return averaging.for_each(program, lambda power, value: power.mean + 0 * value, draws)


def _own_transform(posterior: Posterior) -> tuple[STFT, float] | None:
    """If the program observes a multiple of `stft`'s power as gamma variables: that STFT, and the unit of power."""
    clip, (power,) = posterior.data, posterior.observed.values()
    if not isinstance(clip, Clip) or clip.channels > 1 or power.ndim != 2 or len(power) < 3:
        return None
    with jax.enable_x64(True):
        if not isinstance(
            unwrapped(posterior.program.observation(_first(posterior))[0]), dist.Exponential | dist.Gamma
        ):
            return None
    size = 2 * len(power) - 2
    hops = [hop for hop in range(1, size // 2 + 1) if (len(clip) + size - 1) // hop == power.shape[1]]
    for hop, window in product(hops, ("hann", "hamming", "sine")):
        transform = stft(clip, size, hop, window)
        own = np.abs(transform.values) ** 2
        level = own.sum() / power.sum()
        if np.allclose(level * power, own, rtol=1e-3, atol=1e-3 * own.mean()):  # it may have added a floor
            return transform, level
    return None


def _reads_its_own_data(posterior: Posterior) -> bool:
    """Swapping two samples leaves their mean, level and range as they were, so the distribution must stay too."""
    program, (value,) = posterior.program, posterior.observed.values()
    if issubclass(program.family, _JOINT) or value.ndim != 1 or not program.arguments:
        return False
    (data,) = program.arguments
    if isinstance(data, Clip) and data.channels == 1:
        samples, seen = data.samples.copy(), np.flatnonzero(data.mask)
    elif isinstance(data, np.ndarray) and np.array_equal(data, value):
        samples, seen = data.copy(), np.arange(len(data))
    else:
        return False
    pair = seen[[samples[seen].argmin(), samples[seen].argmax()]]
    samples[pair] = samples[pair[::-1]]
    swapped = replace(program, data=replace(data, samples=samples) if isinstance(data, Clip) else samples)

    def densities(one: Program) -> Any:
        distribution = one.observation(_first(posterior))[0]
        while isinstance(distribution, dist.Independent):
            distribution = distribution.base_dist
        return np.asarray(distribution.log_prob(value))

    return bool(np.nanmax(np.abs(densities(swapped) - densities(program))) > 0.1)
