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
from .claims import ONE_LAYER, OURS, TWO_LAYERS
from .trials import RATE

SECONDS = 2.0
Rows = Iterator[tuple[str, str, float]]
MODELS = {
    OURS: Deformation(2, initial_states=4),
    f"{OURS}, one layer": Deformation(1),
    ONE_LAYER: Deformation.preset("paper", layers=1),
    TWO_LAYERS: Deformation.preset("paper", layers=2),
}
_TIME = np.arange(round(SECONDS * RATE)) / RATE
_HOLE = (60, 4)


def layers(
    clip: Clip, count: int | None = None, missing: np.ndarray | None = None
) -> dict[str, Decomposition]:
    """Under each model, or those with so many layers. The paper's have none of our corrections."""
    return {
        name: decompose(clip, missing, model=model, progress=False, corrections=name.startswith(OURS))
        for name, model in MODELS.items()
        if count in (None, model.layers)
    }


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
        for method, found in layers(voices.voice(pitch, 30, generator), 1).items():
            course = np.interp(found.times, _TIME, pitch)
            truth, estimate = _at_harmonics(found, course, int(4000 / pitch.max()))
            yield f"shift error on a {name} (bins)", method, _rms(truth - estimate)
        yield f"shift error on a {name} (bins)", "no shift", _rms(truth)
    (clip,) = speech(data, generator)
    clean = layers(clip)
    pitch = baselines.yin(clip, clean[OURS].times)
    if len(truth := _at_harmonics(clean[OURS], pitch, 8)[0]) > 20:
        yield "shift error against YIN (bins)", "no shift", _rms(truth)
        for method, found in clean.items():
            yield "shift error against YIN (bins)", method, _rms(truth - _at_harmonics(found, pitch, 8)[1])
    measure = "formant map's correlation at 10 dB SNR"
    for method, noisy in layers(trials.add_noise(clip, 10, generator)[0], 2).items():
        loud = clean[method].formants > clean[method].formants.max() - 35
        yield measure, method, np.corrcoef(clean[method].formant_shift[loud], noisy.formant_shift[loud])[0, 1]
    yield measure, "chance", 0.0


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
        measure = f"error in holes in {name} (dB)"
        for method, found in layers(clip, 1, missing).items():  # a second layer has no part in a fill
            error, sd = (found.level - level)[missing], found.level_sd[missing]
            yield measure, method, _rms(error)
            yield f"90% coverage in holes in {name}", method, np.mean(abs(error) < 1.645 * sd)
        for method, blur in (("linear", 0), ("blurred linear", 1.5)):
            ends = gaussian_filter1d(level, blur, axis=0) if blur else level
            lines = np.array(
                [np.interp(times, times[~gone], row[~gone]) for row, gone in zip(ends, missing, strict=True)]
            )
            yield measure, method, _rms((lines - level)[missing])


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
        each = layers(voices.voice(hz * (1 + 0.01 * np.sin(2 * np.pi * 5 * _TIME)), 60, generator, vowel), 2)
        found = each[OURS]
        truth = voices.envelope_db(vowel, found.frequencies)[:, None]
        band = (found.frequencies > 100) & (found.frequencies < 4000)
        orders = [round(share * RATE / hz) for share in (0.25, 0.4, 0.5, 0.7)]
        estimates = {method: [one.formants] for method, one in each.items()} | {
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
    each = layers(mixture, 2)
    found, few, both = each[OURS], "from 20 clicks", "from 20 on each voice"
    own, others = clicks(found, *pair, 20, generator), clicks(found, *pair[::-1], 20, generator)  # type: ignore[call-arg, arg-type]
    # The same clicks with no map to guide them show how much is the model's doing.
    each["no map"] = replace(found, level=0 * found.level, harmonics=0 * found.level, shift=0 * found.shift)
    estimates = {(few, method): one.select(own) for method, one in each.items()}
    estimates |= {(both, method): one.select(own, others) for method, one in each.items()}
    scores = ratios(pair, [[mixture] * 2, *(one[:2] for one in estimates.values())])[1, :, 0]
    for (how, method), gain in zip(estimates, scores[1:] - scores[0], strict=True):
        yield f"SIR gain {how} (dB)", method, gain
    yield f"SIR gain {few} (dB)", "chance", 0.0


def alternating(pair: list[Clip]) -> tuple[Clip, Float[np.ndarray, "switches"]]:
    """Two voices that take turns every quarter of a second, with 5 ms cross-fades."""
    share = gaussian_filter1d(_TIME // 0.25 % 2, 0.00125 * RATE)
    return Clip((1 - share) * pair[0].samples + share * pair[1].samples, RATE), np.arange(0.25, SECONDS, 0.25)


def switches(data: Path | None, generator: np.random.Generator) -> Rows:
    clip, times = alternating(speech(data, generator, 2))
    each = layers(clip, 2)
    found, measure = each[OURS], "AUC for a switch, by entropy"
    apart = abs(found.times[:, None] - 0.008 - times).min(axis=1)[1:]

    def area(score: Float[np.ndarray, "steps"]) -> float:
        near, far = score[apart < 0.016], score[apart > 0.04]
        return scipy.stats.mannwhitneyu(near, far).statistic / (len(near) * len(far))

    for method, one in each.items():
        yield measure, method, area(one.frame_entropy[1:])
    yield measure, "spectral flux", area(np.mean(abs(np.diff(found.level[:256], axis=1)), axis=0))
    yield measure, "chance", 0.5
    yield "AUC for a switch, by matching", OURS, area(1 - found.tracking[1:])


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
