"""The error that a source owes to spatial covariances which were fitted to few frames."""

from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Float

from ...audio import STFT, Clip, istft, stft
from ...audio.spectrum import sample_variance
from ...inference import Signal


def with_leakage(
    source: Signal, mixture: Float[np.ndarray, "*channels time"], hop: int, share: float
) -> Signal:
    """A filter that was fitted to the data lets in some of the other sources, and loses some of its own.

    As in any regression, that error's share of the power is about the number of unknowns over that of the
    observations. At each frequency, whichever of the two is the fainter sets its level.
    """
    own, rest = (
        stft(Clip(one, source.rate), 2 * hop, hop, "sine") for one in (source.mean, mixture - source.mean)
    )
    own_power, rest_power = np.abs(own.values) ** 2, np.abs(rest.values) ** 2
    own_level, rest_level = own_power.mean(axis=-1, keepdims=True), rest_power.mean(axis=-1, keepdims=True)
    variance = share * (own_power * rest_level + rest_power * own_level) / (own_level + rest_level + 1e-300)
    sd = np.sqrt(source.sd**2 + sample_variance(own, variance.mean(axis=-2)))
    return replace(source, sd=sd, _sampler=partial(_draws, source, replace(own, values=np.sqrt(variance))))


def _draws(source: Signal, sd: STFT, count: int, seed: int) -> Float[np.ndarray, "count *channels time"]:
    """Each bin is drawn with twice its variance, since adding overlapping frames halves that."""
    generator, found = np.random.default_rng([seed, 4]), np.array(source.draws(count, seed))
    for draw in found:
        real, imaginary = generator.normal(size=(2, *sd.values.shape))
        draw += istft(replace(sd, values=sd.values * (real + 1j * imaginary))).samples
    return found
