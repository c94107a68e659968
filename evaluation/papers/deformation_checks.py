"""Objective checks of the deformation models. The paper has none. Each returns rows of measure, method and value."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.stats
from jaxtyping import Bool, Float
from scipy.ndimage import gaussian_filter1d

from ...audio import Clip
from ...models import Deformation
from ...models.features.log_spectrogram import log_spectrogram
from ...tasks import Decomposition, decompose
from ..measures import baselines
from ..measures.separation_metrics import ratios
from . import trials, voices
from .trials import RATE

OURS, SECONDS = "model", 2.0
Rows = Iterator[tuple[str, str, float]]
_TIME = np.arange(round(SECONDS * RATE)) / RATE
_HOLE = (60, 4)


def layers(clip: Clip, count: int = 2, missing: np.ndarray | None = None) -> Decomposition:
    return decompose(clip, missing, model=Deformation(1) if count == 1 else None, progress=False)


def speech(data: Path | None, generator: np.random.Generator, count: int = 1) -> list[Clip]:
    """From different speakers."""
    pool = trials.voices(data)
    return [
        Clip(trials.stretch(pool[at], SECONDS, generator), RATE)
        for at in generator.choice(len(pool), count, False)
    ]


def glide(generator: np.random.Generator, speed: float) -> Float[np.ndarray, "time"]:
    """A pitch that goes up and comes down again at `speed` Hz a second."""
    return generator.uniform(110, 170) + speed * (1 - abs(_TIME - 1))


def shifts(data: Path | None, generator: np.random.Generator) -> Rows:
    vibrato = generator.uniform(150, 250) + 4 * np.sin(2 * np.pi * 5 * _TIME)
    for name, pitch in (("glide", glide(generator, 50)), ("vibrato", vibrato)):
        found = layers(voices.voice(pitch, 30, generator), 1)
        truth, estimate = _at_harmonics(found, np.interp(found.times, _TIME, pitch), int(4000 / pitch.max()))
        yield f"shift error on a {name} (bins)", OURS, _rms(truth - estimate)
        yield f"shift error on a {name} (bins)", "no shift", _rms(truth)
    (clip,) = speech(data, generator)
    found = layers(clip)
    truth, estimate = _at_harmonics(found, baselines.yin(clip, found.times), 8)
    if len(truth) > 20:
        yield "shift against YIN, 8 harmonics (bins)", OURS, _rms(truth - estimate)
        yield "shift against YIN, 8 harmonics (bins)", "no shift", _rms(truth)
        yield "correlation with YIN's shift", OURS, np.corrcoef(truth, estimate)[0, 1]
    loud = found.formants > found.formants.max() - 35
    for snr_db in (20, 10):
        noisy = layers(trials.add_noise(clip, snr_db, generator)[0])
        measure = f"correlation with the clean map at {snr_db} dB SNR"
        for name in ("formant_shift", "shift"):
            yield (
                measure,
                name.replace("_", " "),
                np.corrcoef(getattr(found, name)[loud], getattr(noisy, name)[loud])[0, 1],
            )


def _at_harmonics(
    found: Decomposition, pitch: Float[np.ndarray, "frames"], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The true and the estimated shift in bins, away from the clip's ends and from jumps of the pitch."""
    steps = np.flatnonzero(abs(np.diff(np.log(pitch))) < 0.1)
    steps = steps[(steps > 1) & (steps < len(pitch) - 3)]
    harmonics = np.arange(1, count + 1)[:, None] / found.frequencies[1]
    estimate = (
        found.shift[np.round(harmonics * pitch[steps + 1]).astype(int), steps + 1] / found.frequencies[1]
    )
    return (harmonics * np.diff(pitch)[steps]).ravel(), estimate.ravel()


def holes(data: Path | None, generator: np.random.Generator) -> Rows:
    clips = {
        "glides": voices.voice(glide(generator, 150), 30, generator),
        "voiced speech": speech(data, generator)[0],
    }
    for name, clip in clips.items():
        level, _, _, times = log_spectrogram(clip)
        missing = cut_holes(np.isfinite(baselines.yin(clip, times)), len(level), generator)
        if not missing.any():
            continue
        found = layers(clip, 1, missing)
        measure, error = f"error in holes in {name} (dB)", (found.level - level)[missing]
        yield measure, OURS, _rms(error)
        for method, blur in (("linear", 0), ("blurred linear", 1.5)):
            ends = gaussian_filter1d(level, blur, axis=0) if blur else level
            lines = np.array(
                [np.interp(times, times[~gone], row[~gone]) for row, gone in zip(ends, missing, strict=True)]
            )
            yield measure, method, _rms((lines - level)[missing])
        yield f"90% coverage in holes in {name}", OURS, np.mean(abs(error) < 1.645 * found.level_sd[missing])


def cut_holes(
    voiced: Bool[np.ndarray, "frames"], bins: int, generator: np.random.Generator
) -> Bool[np.ndarray, "frequency frames"]:
    """Holes below about 3 kHz, in frames that are voiced along with their neighbours."""
    missing, frame = np.zeros((bins, len(voiced)), bool), 3
    while frame < len(voiced) - 8:
        fits = voiced[frame - 1 : frame + _HOLE[1] + 1].all()
        missing[generator.integers(10, 140) :][: _HOLE[0], frame : frame + _HOLE[1]] = fits
        frame += 10 if fits else 1
    return missing


def envelopes(data: Path | None, generator: np.random.Generator) -> Rows:
    """From 100 Hz to 4 kHz, up to a constant. Each baseline takes the order that suits it best."""
    vowel = list(voices.VOWELS)[generator.integers(len(voices.VOWELS))]
    for hz in (110, 220):
        found = layers(voices.voice(hz * (1 + 0.01 * np.sin(2 * np.pi * 5 * _TIME)), 60, generator, vowel))
        truth = voices.envelope_db(vowel, found.frequencies)[:, None]
        band = (found.frequencies > 100) & (found.frequencies < 4000)
        orders = [round(share * RATE / hz) for share in (0.25, 0.4, 0.5, 0.7)]
        estimates = {OURS: [found.formants]} | {
            name: [method(found.level, order) for order in orders]
            for name, method in (
                ("liftering", baselines.liftered),
                ("true envelope", baselines.true_envelope),
            )
        }
        for name, options in estimates.items():
            yield (
                f"envelope error at {hz} Hz (dB)",
                name,
                min(_rms((one - truth)[band, 2:-2].std(axis=0)) for one in options),
            )


def clicks(
    found: Decomposition, voice: Clip, other: Clip, count: int, generator: np.random.Generator
) -> Float[np.ndarray, "count 2"]:
    """Bins in which the voice is the louder, drawn in proportion to their magnitude, as the eye would be."""
    chance = (log_spectrogram(voice).level > log_spectrogram(other).level) * 10 ** (
        found.level.astype(float) / 20
    )
    bins, frames = np.unravel_index(
        generator.choice(chance.size, count, p=chance.ravel() / chance.sum()), chance.shape
    )
    return np.stack([found.times[frames], found.frequencies[bins]], axis=1)


def selections(data: Path | None, generator: np.random.Generator) -> Rows:
    pair = speech(data, generator, 2)
    mixture = Clip(pair[0].samples + pair[1].samples, RATE)
    found = layers(mixture)
    own, others = clicks(found, *pair, 20, generator), clicks(found, *pair[::-1], 20, generator)  # type: ignore[call-arg, arg-type]
    # The same clicks with no map to guide them show how much is the model's doing.
    blind = replace(found, level=0 * found.level, harmonics=0 * found.level, shift=0 * found.shift)
    estimates = {
        "20 clicks": found.select(own),
        "20 clicks on each voice": found.select(own, others),
        "20 clicks on each voice, no map": blind.select(own, others),
    }
    scores = ratios(pair, [[mixture] * 2, *(one[:2] for one in estimates.values())])[..., 0]
    for name, (sdr, sir) in zip(estimates, (scores[:, 1:] - scores[:, :1]).T, strict=True):
        yield "SIR gain of the selected voice (dB)", name, sir
        yield "SDR gain of the selected voice (dB)", name, sdr


def alternating(pair: list[Clip]) -> tuple[Clip, Float[np.ndarray, "switches"]]:
    """Two voices that take turns every quarter of a second, with 5 ms cross-fades."""
    share = gaussian_filter1d(_TIME // 0.25 % 2, 0.00125 * RATE)
    return Clip((1 - share) * pair[0].samples + share * pair[1].samples, RATE), np.arange(0.25, SECONDS, 0.25)


def switches(data: Path | None, generator: np.random.Generator) -> Rows:
    clip, times = alternating(speech(data, generator, 2))
    found = layers(clip)
    flux = np.append(0, np.mean(abs(np.diff(found.level[:256], axis=1)), axis=0))
    apart = abs(found.times[:, None] - 0.008 - times).min(axis=1)[1:]
    for name, score in (
        ("entropy", found.frame_entropy),
        ("matching", 1 - found.tracking),
        ("spectral flux", flux),
    ):
        near, far = score[1:][apart < 0.016], score[1:][apart > 0.04]
        yield (
            "AUC for a switch of speaker",
            name,
            scipy.stats.mannwhitneyu(near, far).statistic / (len(near) * len(far)),
        )


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
