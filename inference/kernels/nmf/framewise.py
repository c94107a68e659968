"""From the variances of a spectrogram back to the waveform.

Away from gaps this is the Wiener filter. A gap is conditioned on its neighbours, as `overlapping` describes.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.linalg
from jax import Array
from jaxtyping import Float
from threadpoolctl import threadpool_limits

from ....audio import STFT, Clip, istft, spectrum, stft
from ....audio.clip import runs
from ....models.distributions.spectrogram import Spectrogram
from ....models.features.frames import Frames
from ...core import averaging, hooks, overlapping
from ...core.identified import bins, centre_draws, places
from ...core.program import Program, Values
from ...threads import thread_map

PARAMETER_DRAWS = 16


class Variances(NamedTuple):
    """Of one parameter draw, in units of `frames.level`."""

    frames: Frames
    signal: Float[np.ndarray, "frequency frames"]
    noise: Float[np.ndarray, "#frequency #frames"]

    @property
    def gain(self) -> Float[np.ndarray, "frequency frames"]:
        return self.signal / (self.signal + self.noise)


def variances(program: Program, draws: list[Values]) -> Iterator[Variances]:
    frames: list[Frames] = []

    def read(distribution: Spectrogram, _: object) -> tuple:
        frames.append(distribution.frames)
        return distribution.signal, distribution.noise

    for signal, noise in averaging.for_each(program, read, draws):
        yield Variances(frames[0], signal, noise)


def filtered(frames: Frames, gain: Float[np.ndarray, "frequency frames"]) -> Float[np.ndarray, "time"]:
    return istft(replace(frames.transform, values=gain * frames.transform.values)).samples + frames.offset


def sample_variance(frames: Frames, frame_variance: Float[np.ndarray, "frames"]) -> Float[np.ndarray, "time"]:
    """Each sample's variance, from the mean variance of the bins in each frame."""
    return frames.level * spectrum.sample_variance(frames.transform, frame_variance)


def filtered_draw(
    frames: Frames,
    gain: Float[np.ndarray, "frequency frames"],
    variance: Float[np.ndarray, "frequency frames"],
    generator: np.random.Generator,
) -> Float[np.ndarray, "time"]:
    """The filtered recording, plus white noise shaped to each bin's posterior variance."""
    transform = frames.transform
    white = stft(
        Clip(generator.normal(size=transform.length), transform.rate), len(transform.window), transform.hop
    )
    return (
        filtered(frames, gain)
        + istft(replace(white, values=white.values * np.sqrt(frames.level * variance))).samples
    )


def moments(found: Variances, clip: Clip) -> tuple[Float[np.ndarray, "time"], Float[np.ndarray, "time"]]:
    """The clean signal's mean and variance."""
    mean = filtered(found.frames, found.gain)
    variance = sample_variance(found.frames, np.mean(found.gain * found.noise, axis=0))
    for gap, gap_mean, covariance in _gaps(found, clip):
        mean[gap], variance[gap] = gap_mean, np.diag(covariance)
    return mean, variance


def draw(found: Variances, clip: Clip, generator: np.random.Generator) -> Float[np.ndarray, "time"]:
    signal = filtered_draw(found.frames, found.gain, found.gain * found.noise, generator)
    for gap, mean, covariance in _gaps(found, clip):
        signal[gap] = generator.multivariate_normal(mean, covariance, check_valid="ignore", method="eigh")
    return signal


def hidden_log_density(found: Variances, clip: Clip) -> Float[np.ndarray, "blocks"]:
    frames = found.frames
    return overlapping.block_log_density(
        frames.transform, frames.level * (found.signal + found.noise), clip, frames.offset
    )


@hooks.signal_moments.register(Spectrogram)
def _(program: Program, values: Values) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    return (
        moments(one, program.arguments[0])
        for one in variances(program, averaging.spread(values, PARAMETER_DRAWS))
    )


@hooks.signal_draws.register(Spectrogram)
def _(program: Program, draws: list[Values], seed: int) -> Iterator[Float[np.ndarray, "time"]]:
    generator = np.random.default_rng([seed, 1])
    return (draw(one, program.arguments[0], generator) for one in variances(program, draws))


@hooks.held_out.register(Spectrogram)
def _(program: Program, draws: list[Values], clip: Clip) -> Iterator[Float[np.ndarray, "blocks"]]:
    hooks.hidden_samples(clip)
    return thread_map(partial(hidden_log_density, clip=clip), variances(program, draws))


@hooks.summaries.register
def _(spectrogram: Spectrogram, value: Array, key: Array, rate: int) -> dict[str, hooks.Summary]:
    frames, chosen, total = spectrogram.frames, places(value.shape[-1]), spectrogram.mean
    gain, noise = (spectrogram.signal / total)[:, chosen], jnp.broadcast_to(spectrogram.noise, total.shape)
    mean, variance = gain * frames.transform.values[:, chosen], frames.level * gain * noise[:, chosen]
    signal = centre_draws(mean, variance, frames.transform, chosen, key)
    return {"total_variance": bins(total, frames.transform), "signal": signal}


@hooks.spectra.register(Spectrogram)
def _(program: Program, values: Values) -> tuple[STFT, Iterable[Any], int] | None:
    if not program.data.mask.all():
        return None
    found = list(variances(program, averaging.spread(values, PARAMETER_DRAWS)))
    frames = found[0].frames
    parts = ((one.gain * frames.transform.values, frames.level * one.gain * one.noise) for one in found)
    return frames.transform, parts, len(found)


def _gaps(found: Variances, clip: Clip) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """The clean signal's mean and covariance in each gap. Long gaps go a window at a time."""
    frames, size = found.frames, len(found.frames.transform.window)
    if clip.mask.all():
        return
    clean, noisy = (
        overlapping.Covariance(frames.transform, _spectra(frames, variance))
        for variance in (found.signal, found.signal + found.noise)
    )
    with threadpool_limits(1):
        for first, last in runs(~clip.mask):
            for start in range(first, last, size):
                end = min(last, start + size)
                near, seen = overlapping.neighbourhood(clip.mask, start, end, _context(frames, end - start))
                rows, total = clean(near, slice(start, end))[0, :, 0], noisy(near)[0, :, 0]
                factor = scipy.linalg.cho_factor(total[seen].take(seen, axis=1).T, overwrite_a=True)
                gain = scipy.linalg.cho_solve(factor, rows[:, seen].T, check_finite=False).T
                mean = frames.offset + gain @ (clip.samples[near][seen] - frames.offset)
                yield (
                    slice(start, end),
                    mean,
                    rows[:, start - near.start : end - near.start] - gain @ rows[:, seen].T,
                )


def _context(frames: Frames, length: int) -> int:
    size = len(frames.transform.window)
    return int(np.clip(2 * length, size // 4, size // 2))


def _spectra(frames: Frames, variance: Float[np.ndarray, "frequency frames"]) -> overlapping.Spectra:
    return frames.level * variance[None, None]
