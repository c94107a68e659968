"""How close an estimate is to the clean signal."""

import importlib
import warnings
from types import ModuleType

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from ...audio import Clip, InputError, resample, stft
from ...audio.clip import to_float
from ...audio.spectrum import frames
from ...inference import Signal

Audio = Clip | Signal | Float[np.ndarray, "*channels time"]
_PESQ_SECONDS = 20  # its code holds 50 utterances of 0.4 s or more, and crashes beyond
_STOI_SECONDS = 0.4


def snr(clean: Audio, estimate: Audio, where: Bool[np.ndarray, "time"] | None = None) -> float:
    """The waveform's signal-to-noise ratio in dB, over all samples or those in `where`. NaN if silent.

    >>> round(snr(np.ones(4), np.full(4, 0.9)), 6)
    20.0
    """
    truth, guess = (part if where is None else part[..., where] for part in pair(clean, estimate))
    with np.errstate(divide="ignore"):
        return (
            float(10 * np.log10(np.sum(truth**2) / np.sum((truth - guess) ** 2))) if truth.any() else np.nan
        )


def si_sdr(clean: Audio, estimate: Audio) -> float:
    """The scale-invariant signal-to-distortion ratio in dB: the SNR against the best-fitting multiple of `clean`.

    Both signals are centred first. NaN if `clean` is constant.

    >>> round(si_sdr(np.array([1.0, -1, 1, -1]), np.array([2.2, -1.8, 1.8, -2.2])), 6)
    20.0
    """
    truth, guess = (part - part.mean(axis=-1, keepdims=True) for part in pair(clean, estimate))
    return snr(truth * np.sum(truth * guess) / np.sum(truth**2), guess) if truth.any() else np.nan


def active(clean: Clip) -> Bool[np.ndarray, "time"]:
    """The samples in blocks of 32 ms that lie within 30 dB of the loudest block."""
    size = max(1, round(0.032 * clean.rate))
    squares = np.pad(np.atleast_2d(clean.samples**2).sum(axis=0), (0, -len(clean) % size))
    energy = squares.reshape(-1, size).sum(axis=1)
    return np.repeat(energy >= 1e-3 * energy.max(), size)[: len(clean)]


def coverage(
    clean: Audio, signal: Signal, probability: float = 0.9, where: Bool[np.ndarray, "time"] | None = None
) -> float:
    """The share of clean samples that lie within their credible intervals."""
    truth, _ = pair(clean, signal)
    low, high = signal.interval(probability)
    inside = (low <= truth) & (truth <= high)
    return float(np.mean(inside if where is None else inside[..., where]))


def restoration(clean: Audio, damaged: Clip, signal: Signal) -> dict[str, float]:
    """SNR before and after, and the coverage of 90% intervals, over the samples that the signal is unsure of."""
    where = np.atleast_2d(signal.sd).max(axis=0) > 0
    return {
        "input_snr_db": snr(clean, damaged.samples * damaged.mask, where),
        "output_snr_db": snr(clean, signal, where),
        "coverage_90": coverage(clean, signal, 0.9, where),
    }


def pair(clean: Audio, estimate: Audio) -> tuple[Float[np.ndarray, "*shape"], Float[np.ndarray, "*shape"]]:
    """The two as arrays, which must be of one shape."""
    truth, guess = map(_samples, (clean, estimate))
    if truth.shape != guess.shape:
        raise InputError(
            f"The clean signal is shaped {truth.shape} and the estimate {guess.shape}. Match them."
        )
    return truth, guess


def _samples(audio: Audio) -> Float[np.ndarray, "*shape"]:
    """Integers of up to 32 bits are scaled by their type, as in a `Clip`."""
    if isinstance(audio, Clip | Signal):
        return audio.samples if isinstance(audio, Clip) else audio.mean
    values = np.asarray(audio)
    if values.dtype.kind in "iu" and values.itemsize <= 4:
        return to_float(values)
    return values.astype(np.result_type(values, float), copy=False)


def log_spectrogram_snr(
    clean: Audio, estimate: Audio, where: Bool[np.ndarray, "time"] | None = None
) -> float:
    """Turner and Sahani's measure, in dB: the SNR of each bin's log power over time, averaged over bins.

    Windows are Hamming, 128 samples, at half overlap. A logarithm depends on the unit, so both
    signals are first divided by the clean one's RMS. `where` keeps the frames that touch those samples.
    """
    truth, guess = pair(clean, estimate)
    if not truth.any():
        return np.nan
    spectra = (
        stft(Clip(part / np.sqrt(np.mean(truth**2)), 1), 128, 64, "hamming").values for part in (truth, guess)
    )
    kept = slice(None) if where is None else frames(1.0 * where, 128, 64).any(axis=-1)
    true_log, log = (np.log(np.abs(values[..., kept]) ** 2 + 1e-10) for values in spectra)
    with np.errstate(divide="ignore"):
        return float(
            np.mean(10 * np.log10(np.sum(true_log**2, axis=-1) / np.sum((true_log - log) ** 2, axis=-1)))
        )


def pesq(clean: Clip, estimate: Audio, wideband: bool = False) -> float:
    """Perceived speech quality, from about 1 to 4.5; narrowband by default. NaN if there is no speech.

    Beyond 20 s it is the mean over equal pieces, without those that lie 30 dB below the loudest.
    """
    library, scores = _extra("pesq"), []
    both = np.array(
        [resample(Clip(part, clean.rate).mono(), 16000).samples for part in pair(clean, estimate)]
    )
    pieces = np.array_split(both, -(-both.shape[1] // (_PESQ_SECONDS * 16000)), axis=1)
    loudest = max(truth.var() for truth, _ in pieces)
    for truth, guess in (piece for piece in pieces if piece[0].var() > 1e-3 * loudest):
        try:
            scores.append(library.pesq(16000, truth, guess, "wb" if wideband else "nb"))
        except library.NoUtterancesError:
            continue
        except (library.PesqError, ValueError):
            return np.nan
    return float(np.mean(scores)) if scores else np.nan


def stoi(clean: Clip, estimate: Audio) -> float:
    """Short-time objective intelligibility, up to 1. NaN if the reference has under 0.4 s of sound."""
    library = _extra("pystoi")
    truth, guess = (np.atleast_2d(part).mean(axis=0) for part in pair(clean, estimate))
    if clean.duration < _STOI_SECONDS or not truth.any():
        return np.nan
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Not enough STFT frames")  # where it would return 1e-5
        try:
            return float(library.stoi(truth, guess, clean.rate))
        except RuntimeWarning:
            return np.nan


def _extra(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(f"This measure needs the package {name}. Run: pip install pesq pystoi") from None


def calibration_error(probability: ArrayLike, right: ArrayLike, bins: int = 10) -> float:
    """The expected gap between stated probabilities and how often they come true, over bins of equal width.

    >>> round(calibration_error([0.9, 0.9], [True, False]), 3)
    0.4
    """
    stated = np.asarray(probability, float)
    gaps = np.bincount(np.minimum(stated * bins, bins - 1).astype(int), stated - np.asarray(right))
    return float(np.abs(gaps).sum() / len(stated))
