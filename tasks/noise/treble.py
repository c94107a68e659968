"""The top octaves of a recording at a high rate, which mostly hold hiss, and of which no trained prior knows.

The rest is denoised at a lower rate. Each bin of the treble has a ratio of sound to noise, which it shares with its
neighbours. The prior of that ratio is learned from the recording, so that empty octaves go and a bat's calls stay.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Float
from scipy.ndimage import median_filter, uniform_filter
from scipy.special import softmax

from ...audio import Clip, istft, resample, stft
from ...audio.spectrum import sample_variance
from ...inference import Signal
from ...models.features.noise_spectrum import known_spectrum, quiet_floor

HIGH_RATE, LOW_RATE = 64_000, 32_000  # from the first, a recording is split at half of the second
_WINDOW, _SMOOTHED_BINS = 512, 9
_PATCH, _INDEPENDENT = (3, 5), 8.0  # bins and frames; and how many independent bins those are worth
_RATIOS = np.append(0, np.geomspace(0.3, 1e4, 24))
_POWERS = np.geomspace(0.02, 2e4, 200)  # of a patch, over the noise
_ROUNDS = 100

Grid = Float[np.ndarray, "*channels frequency frames"]


def with_treble(
    whole: Clip, low: Clip, restored: Signal, noise_sd: float | None, spectrum: np.ndarray | None
) -> Signal:
    """`restored` is the posterior of `low`, the recording at `LOW_RATE`. `spectrum` is that of a noise sample."""
    transform = stft(Clip(whole.samples - _raised(low.samples, whole), whole.rate), _WINDOW, _WINDOW // 2)
    power = np.reshape(np.abs(transform.values) ** 2, (whole.channels, *transform.values.shape[-2:])).mean(
        axis=0
    )
    noise = known_spectrum(noise_sd, spectrum, transform.frequencies)
    if noise is None:  # a steady line may be wanted, and so is not taken into the floor
        energy = power.mean(axis=0)
        floor = quiet_floor(power[:, energy >= 1e-7 * energy.max()])
        noise = np.minimum(floor, 1.2 * median_filter(floor, _SMOOTHED_BINS))
    noise = (noise + 1e-30)[:, None]
    above = transform.frequencies > 0.45 * LOW_RATE
    gain, squared = np.zeros((2, *power.shape))
    gain[above], squared[above] = _gains(uniform_filter(power / noise, _PATCH)[above])
    variance = gain * noise + np.maximum(squared - gain**2, 0) * power
    treble = istft(replace(transform, values=gain * transform.values)).samples
    places = np.minimum(np.arange(len(whole)) * low.rate // whole.rate, len(low) - 1)
    sd = np.sqrt(restored.sd[..., places] ** 2 + sample_variance(transform, variance.mean(axis=0)))
    draws = partial(_draws, restored, Clip(treble, whole.rate), np.sqrt(variance, dtype=np.float32))
    return Signal(_raised(restored.mean, whole) + treble, sd, whole.rate, draws)


def _gains(local: Grid) -> tuple[Grid, Grid]:
    """The posterior mean of the Wiener gain, and of its square, given each patch's power over the noise."""
    cells = np.searchsorted(_POWERS[:-1], local / np.sqrt(_POWERS[1] / _POWERS[0]))
    counts = np.bincount(cells.ravel(), minlength=len(_POWERS))
    evidence = -_INDEPENDENT * (np.log1p(_RATIOS) + _POWERS[:, None] / (1 + _RATIOS))
    prior = np.ones(len(_RATIOS))
    for _ in range(_ROUNDS):
        chances = softmax(np.log(prior) + evidence, axis=1)
        prior = counts @ chances + 1
    gains = _RATIOS / (1 + _RATIOS)
    return (chances @ gains)[cells], (chances @ gains**2)[cells]


def _raised(
    samples: Float[np.ndarray, "*channels time"], like: Clip
) -> Float[np.ndarray, "*channels longer"]:
    found = resample(Clip(samples, LOW_RATE), like.rate).samples[..., : len(like)]
    return np.pad(found, [(0, 0)] * (found.ndim - 1) + [(0, len(like) - found.shape[-1])], "edge")


def _draws(
    low: Signal, treble: Clip, sd: Grid, count: int, seed: int
) -> Float[np.ndarray, "count *channels time"]:
    generator = np.random.default_rng([seed, 4])

    def each() -> Iterator[np.ndarray]:
        for one in low.draws(count, seed):
            white = stft(
                Clip(generator.normal(size=treble.samples.shape), treble.rate), _WINDOW, _WINDOW // 2
            )
            yield (
                _raised(one, treble)
                + treble.samples
                + istft(replace(white, values=sd * white.values)).samples
            )

    return np.stack(list(each()))
