"""From the variances of a spectrogram back to the waveform.

Away from gaps this is the Wiener filter. Around a gap, the model is read as a sum of independent,
windowed frames, each stationary with its own spectrum. That is a Gaussian over the samples, and
the gap is conditioned on its neighbours by dense algebra.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg
from jaxtyping import Bool, Float
from threadpoolctl import threadpool_limits

from ....audio import STFT, Clip, istft, spectrum, stft
from ....audio.clip import runs
from ....models.distributions.spectrogram import Spectrogram
from ....models.features.frames import Frames
from ...core import averaging, hooks
from ...core.program import Program, Values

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
    """The joint density of each hidden block, given the observed samples around it."""
    densities, lags = [], _lags(found.frames, found.signal + found.noise)
    with threadpool_limits(1):
        for start, end in clip.hidden:
            near, seen = _neighbourhood(found.frames, clip.mask, start, end)
            # With the block last, the end of the Cholesky factor is its conditional.
            order = np.append(seen, np.arange(start, end) - near.start)
            factor = scipy.linalg.cholesky(
                _covariance(found.frames, lags, near)[np.ix_(order, order)], lower=True
            )
            error = scipy.linalg.solve_triangular(
                factor, clip.samples[near][order] - found.frames.offset, lower=True
            )
            densities.append(
                -np.sum((error**2 / 2 + np.log(np.sqrt(2 * np.pi) * np.diag(factor)))[len(seen) :])
            )
    return np.array(densities)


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
    return (hidden_log_density(one, clip) for one in variances(program, draws))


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
    signal_lags, total_lags = _lags(frames, found.signal), _lags(frames, found.signal + found.noise)
    with threadpool_limits(1):
        for first, last in runs(~clip.mask):
            for start in range(first, last, size):
                end = min(last, start + size)
                near, seen = _neighbourhood(frames, clip.mask, start, end)
                rows = _covariance(frames, signal_lags, near)[start - near.start : end - near.start]
                factor = scipy.linalg.cho_factor(_covariance(frames, total_lags, near)[np.ix_(seen, seen)])
                gain = scipy.linalg.cho_solve(factor, rows[:, seen].T).T
                mean = frames.offset + gain @ (clip.samples[near][seen] - frames.offset)
                yield (
                    slice(start, end),
                    mean,
                    rows[:, start - near.start : end - near.start] - gain @ rows[:, seen].T,
                )


def _neighbourhood(
    frames: Frames, mask: Bool[np.ndarray, "time"], start: int, end: int
) -> tuple[slice, np.ndarray]:
    """The stretch that a gap is conditioned on, and the observed places within it."""
    size = len(frames.transform.window)
    context = int(np.clip(2 * (end - start), size // 4, size // 2))
    near = slice(max(0, start - context), min(len(mask), end + context))
    return near, np.flatnonzero(mask[near])


def _lags(
    frames: Frames, variance: Float[np.ndarray, "frequency frames"]
) -> Float[np.ndarray, "frames size"]:
    return frames.level * scipy.fft.irfft(variance.T, len(frames.transform.window))


def _covariance(
    frames: Frames, lags: Float[np.ndarray, "frames size"], near: slice
) -> Float[np.ndarray, "near near"]:
    window, hop, count = frames.transform.window, frames.transform.hop, near.stop - near.start
    total, energy = np.zeros((count, count)), np.zeros(count)
    for frame in range(near.start // hop, min(len(lags), (near.stop + len(window) - 1) // hop)):
        first = (frame + 1) * hop - len(window) - near.start
        part = slice(max(0, first), min(count, first + len(window)))
        taper = window[part.start - first : part.stop - first]
        total[part, part] += scipy.linalg.toeplitz(lags[frame, : len(taper)]) * taper * taper[:, None]
        energy[part] += taper**2
    return total / np.sqrt(energy) / np.sqrt(energy)[:, None]
