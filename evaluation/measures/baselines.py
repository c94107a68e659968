"""Classic methods, to measure the models against.

Denoisers with a `noise_sd` are told the true level of white noise. Their defaults were tuned for SNR on
the training speakers by benchmarks/tune_baselines.py.

A. de Cheveigné and H. Kawahara. "YIN, a Fundamental Frequency Estimator for Speech and Music". Journal of the
Acoustical Society of America 111(4), 1917–1930, 2002.

Y. Ephraim and D. Malah. "Speech Enhancement Using a Minimum Mean-Square Error Log-Spectral Amplitude Estimator".
IEEE Transactions on Acoustics, Speech, and Signal Processing 33(2), 443–445, 1985.

T. Gerkmann and R. C. Hendriks. "Unbiased MMSE-Based Noise Power Estimation with Low Complexity and Low Tracking
Delay". IEEE Transactions on Audio, Speech, and Language Processing 20(4), 1383–1393, 2012.

A. J. E. M. Janssen, R. N. J. Veldhuis and L. B. Vries. "Adaptive Interpolation of Discrete-Time Signals That Can Be
Modeled as Autoregressive Processes". IEEE Transactions on Acoustics, Speech, and Signal Processing 34(2), 1986.

G. Yu, S. Mallat and E. Bacry. "Audio Denoising by Time-Frequency Block Thresholding". IEEE Transactions on Signal
Processing 56(5), 1830–1839, 2008.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy.signal import butter, sosfiltfilt
from scipy.special import exp1
from scipy.stats import chi2

from ...audio import STFT, Clip, InputError, istft, stft
from ...audio.autoregression import interpolate
from ...audio.errors import finite_number
from .clustering import cacgmm, duet, messl

__all__ = [
    "block_thresholding",
    "cacgmm",
    "duet",
    "high_pass",
    "janssen",
    "liftered",
    "log_mmse",
    "messl",
    "spectral_subtraction",
    "tracking_log_mmse",
    "true_envelope",
    "wiener",
    "yin",
]

Ratio = Float[np.ndarray, "frequency frames"]
"""Power over the noise's, or a gain."""


def _transform(clip: Clip, window_ms: float) -> STFT:
    return stft(clip, size=4 * max(1, round(window_ms * clip.rate / 4000)))


def _filter(clip: Clip, noise_sd: float, window_ms: float, rule: Callable[[Ratio], Ratio]) -> Clip:
    noise_sd = finite_number("noise_sd", noise_sd, above=0)
    transform = _transform(clip, window_ms)
    ratios = np.abs(transform.values.reshape(-1, *transform.values.shape[-2:]) / noise_sd) ** 2 + 1e-12
    gains = np.reshape([rule(ratio) for ratio in ratios], transform.values.shape)
    return istft(replace(transform, values=gains * transform.values))


def spectral_subtraction(
    clip: Clip, noise_sd: float, *, window_ms: float = 48, excess: float = 4, floor_db: float = -30
) -> Clip:
    """Subtract `excess` times the noise's power from each bin, down to a gain of `floor_db`."""
    return _filter(
        clip,
        noise_sd,
        window_ms,
        lambda ratio: np.sqrt(np.maximum(1 - excess / ratio, 10 ** (floor_db / 10))),
    )


def _decision_directed(
    ratio: Ratio, memory: float, floor_db: float, rule: Callable[[Ratio, Ratio], Ratio]
) -> Ratio:
    gains, previous = np.empty_like(ratio), np.ones(len(ratio))
    for frame, now in enumerate(ratio.T):
        prior = np.maximum(memory * previous + (1 - memory) * np.maximum(now - 1, 0), 10 ** (floor_db / 10))
        gains[:, frame] = rule(prior / (1 + prior), now)
        previous = gains[:, frame] ** 2 * now
    return gains


def wiener(
    clip: Clip, noise_sd: float, *, window_ms: float = 32, memory: float = 0.92, floor_db: float = -25
) -> Clip:
    """The Wiener filter with a decision-directed estimate of each bin's SNR."""
    return _filter(
        clip,
        noise_sd,
        window_ms,
        lambda ratio: _decision_directed(ratio, memory, floor_db, lambda gain, _: gain),
    )


def log_mmse(
    clip: Clip, noise_sd: float, *, window_ms: float = 32, memory: float = 0.96, floor_db: float = -25
) -> Clip:
    """Ephraim and Malah's estimator of the log amplitude, with a decision-directed SNR.

    >>> log_mmse(Clip(np.random.default_rng(0).normal(size=8000), 16000), 1.0)
    Clip(0.500 s, 16000 Hz, mono)
    """
    return _filter(
        clip, noise_sd, window_ms, lambda ratio: _decision_directed(ratio, memory, floor_db, _log_amplitude)
    )


def _log_amplitude(gain: Ratio, ratio: Ratio) -> Ratio:
    return gain * np.exp(exp1(gain * ratio) / 2)


def tracking_log_mmse(
    clip: Clip, *, window_ms: float = 32, memory: float = 0.96, floor_db: float = -25
) -> Clip:
    """`log_mmse` in unknown noise, which Gerkmann and Hendriks's tracker follows by the chance of speech."""

    def rule(power: Ratio) -> Ratio:
        return _decision_directed(power / _tracked(power, window_ms / 4), memory, floor_db, _log_amplitude)

    return _filter(clip, float(clip.samples.std()) or 1.0, window_ms, rule)


def _tracked(power: Ratio, hop_ms: float) -> Ratio:
    """Each frame's noise. Speech, where present, is taken to lie 15 dB above it."""
    speech, (fast, slow) = 10**1.5, np.array([0.8, 0.9]) ** (hop_ms / 16)
    noise, usual, found = power[:, : round(100 / hop_ms)].mean(axis=1), 0.5, np.empty_like(power)
    for frame, now in enumerate(power.T):
        chance = 1 / (1 + (1 + speech) * np.exp(-now / noise * speech / (1 + speech)))
        usual = slow * usual + (1 - slow) * chance
        # Without this limit, a rise in the noise would stall the tracker.
        chance = np.where(usual > 0.99, np.minimum(chance, 0.99), chance)
        found[:, frame] = noise = noise + (1 - fast) * (1 - chance) * (now - noise)
    return found


def high_pass(clip: Clip, hz: float = 70) -> Clip:
    """A Butterworth filter of order four, run both ways so that it shifts no phase."""
    if not 0 < hz < clip.rate / 2:
        raise InputError(f"hz must lie between 0 and half the rate, {clip.rate / 2:g}, not {hz!r}.")
    sections = butter(4, hz, "high", fs=clip.rate, output="sos")
    return Clip(sosfiltfilt(sections, clip.samples, padlen=min(15, len(clip) - 1)), clip.rate)


def block_thresholding(clip: Clip, noise_sd: float, *, window_ms: float = 48, survival: float = 0.1) -> Clip:
    """Yu, Mallat and Bacry's method: shrink blocks of bins whose shape is chosen by Stein's risk estimate.

    The result then sets a Wiener filter. `survival` is the chance that a block of pure noise is kept.
    """
    first = _filter(clip, noise_sd, window_ms, lambda ratio: _block_gains(ratio, survival))
    transform, power = _transform(clip, window_ms), np.abs(_transform(first, window_ms).values) ** 2
    return istft(replace(transform, values=transform.values * power / (power + noise_sd**2)))


def _block_gains(ratio: Ratio, survival: float) -> Ratio:
    """Each macroblock of 16 bins by 16 frames takes the block shape of least estimated risk."""
    padded = np.pad(ratio, [(0, -size % 16) for size in ratio.shape], "symmetric")
    rows, columns = (size // 16 for size in padded.shape)
    risks, gains = [], []
    for bins in (1, 2, 4, 8, 16):
        for frames in (4, 8, 16):
            mean = padded.reshape(-1, bins, 16 * columns // frames, frames).mean(axis=(1, 3))
            count = bins * frames / 2  # at three-quarter overlap, two frames are worth about one
            level = chi2.isf(survival, count) / count  # neighbouring bins are dependent too
            risk = np.where(mean >= level, 1 + (level**2 - 2 * level * (1 - 2 / count)) / mean, mean - 1)
            risks.append(risk.reshape(rows, 16 // bins, columns, -1).mean(axis=(1, 3)))
            gains.append(np.maximum(1 - level / mean, 0).repeat(bins, axis=0).repeat(frames, axis=1))
    best = np.argmin(risks, axis=0).repeat(16, axis=0).repeat(16, axis=1)
    return np.take_along_axis(np.array(gains), best[None], axis=0)[0, : len(ratio), : ratio.shape[1]]


def janssen(
    clip: Clip, *, order_ms: float = 12, context_ms: float = 40, rounds: int = 3, taper: float = 1.0
) -> Clip:
    """Fill the clip's gaps by autoregressive interpolation, with a Tukey window over each gap's surroundings."""
    if not 0 < order_ms <= context_ms:
        raise InputError(
            f"order_ms must be above 0 and at most context_ms, not {order_ms:g} and {context_ms:g}."
        )
    filled = [
        interpolate(samples, clip.mask, clip.rate, order_ms, context_ms, rounds, taper)
        for samples in np.atleast_2d(clip.samples)
    ]
    return Clip(np.array(filled), clip.rate)


def yin(clip: Clip, times: Float[np.ndarray, "frames"]) -> Float[np.ndarray, "frames"]:
    """De Cheveigné and Kawahara's pitch tracker, from 70 to 500 Hz, in windows of 32 ms. NaN where unvoiced."""
    size, lags = round(0.032 * clip.rate), np.arange(clip.rate // 70 + 2)
    padded = np.pad(clip.mono().samples, 2 * size)
    centres = np.round(times * clip.rate).astype(int) + 2 * size
    windows = np.lib.stride_tricks.sliding_window_view(padded, size)
    starts = (centres - (size + lag) // 2 for lag in lags)
    misfit = np.array(
        [np.sum((windows[at] - windows[at + lag]) ** 2, axis=1) for lag, at in zip(lags, starts, strict=True)]
    )
    relative = misfit * lags[:, None] / (np.cumsum(misfit, axis=0) + 1e-300)
    dips = (relative[1:-1] < 0.15) & (relative[1:-1] <= relative[2:]) & (lags[1:-1, None] >= clip.rate / 500)
    lag = 1 + dips.argmax(axis=0)
    before, at, after = (misfit[lag + step, np.arange(len(times))] for step in (-1, 0, 1))
    offset = np.clip((before - after) / (2 * (before - 2 * at + after) + 1e-300), -0.5, 0.5)
    return np.where(dips.any(axis=0) & (at > 0), clip.rate / (lag + offset), np.nan)


def liftered(
    level: Float[np.ndarray, "frequency frames"], order: int
) -> Float[np.ndarray, "frequency frames"]:
    """A log spectrogram with only its first `order` cepstral coefficients."""
    cepstrum = np.fft.irfft(level, axis=0)
    cepstrum[order + 1 : len(cepstrum) - order] = 0
    return np.fft.rfft(cepstrum, axis=0).real


def true_envelope(
    level: Float[np.ndarray, "frequency frames"], order: int
) -> Float[np.ndarray, "frequency frames"]:
    """Liftering repeated with the valleys filled in, until the curve rests on the peaks."""
    envelope = level
    for _ in range(60):
        envelope = liftered(np.maximum(level, envelope), order)
    return envelope
