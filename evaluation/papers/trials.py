"""Speakers and damage for experiments. A data folder holds `speech/<speaker>/<utterance>` and `noise/<name>`."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.ndimage import uniform_filter1d

from ...audio import Clip, InputError, example, load
from ...audio.files import audio_files

RATE = 16000
TRAINING_SPEAKERS = ("f_lj", "f_p225", "m_p226", "m_p232")
"""The shipped dictionary and every default were tuned on these, so results are reported on others."""


class Speaker(NamedTuple):
    name: str
    training: Clip
    tests: list[Clip]


def speakers(folder: Path | None, tests: int = 1, names: Sequence[str] | None = None) -> list[Speaker]:
    """6 s of training speech from each speaker's first files, and 3 s from each of the last.

    By default, up to six speakers outside the training set. With no folder, the bundled audiobook.
    """
    if folder is None:
        book = example("audiobook")
        return [Speaker("audiobook", book.cut(0, 4.1), [book.cut(4.1, 7.1)])]
    return [_speaker(path, tests) for path in _folders(folder, names)]


def voices(folder: Path | None, names: Sequence[str] | None = None) -> list[Float[np.ndarray, "time"]]:
    """All the speech of each speaker, chosen as for `speakers`. With no folder, the three bundled voices."""
    if folder is None:
        return [example(name).samples for name in ("speech", "speech_male", "audiobook")]
    return [
        np.concatenate([load(path, rate=RATE, mono=True).samples for path in audio_files(speaker)])
        for speaker in _folders(folder, names)
    ]


def stretch(
    samples: Float[np.ndarray, "time"], seconds: float, generator: np.random.Generator
) -> Float[np.ndarray, "part"]:
    """A random part, centred and at the usual level of speech. A recording that is too short goes round."""
    length = round(seconds * RATE)
    start = generator.integers(len(samples) - length if len(samples) > length else len(samples))
    part = samples.take(start + np.arange(length), mode="wrap")
    return 0.05 * (part - part.mean()) / part.std()


def _folders(folder: Path, names: Sequence[str] | None) -> list[Path]:
    found = sorted(path for path in (folder / "speech").glob("*") if path.is_dir())
    chosen = (
        [path for path in found if path.name in names]
        if names
        else [path for path in found if path.name not in TRAINING_SPEAKERS][:6]
    )
    if not chosen:
        raise InputError(f"{folder} has no speakers to test on. It must hold speech/<speaker>/<audio files>.")
    return chosen


def _speaker(folder: Path, tests: int) -> Speaker:
    clips = [load(path, rate=RATE, mono=True) for path in audio_files(folder)]
    if len(clips) <= tests:
        raise InputError(f"{folder} has {len(clips)} recordings. At least {tests + 1} are needed.")
    training = Clip(np.concatenate([clip.samples for clip in clips[:-tests]])[: 6 * RATE], RATE)
    return Speaker(folder.name, training, [middle(clip, 3.0) for clip in clips[-tests:]])


def middle(clip: Clip, seconds: float) -> Clip:
    """Exactly this much, padded with silence if need be, and with no offset."""
    length = round(seconds * clip.rate)
    part = clip.samples[max(0, (len(clip) - length) // 2) :][:length]
    return Clip(np.pad(part - part.mean(), (0, length - len(part))), clip.rate)


def add_noise(
    clean: Clip, snr_db: float, generator: np.random.Generator, noise: Clip | None = None
) -> tuple[Clip, float]:
    """The clip in white noise, or in a random stretch of `noise`; and the noise's standard deviation."""
    sd = float(clean.samples.std() * 10 ** (-snr_db / 20))
    if noise is None:
        return Clip(clean.samples + generator.normal(0, sd, len(clean)), clean.rate), sd
    part = noise.samples[generator.integers(len(noise) - len(clean) + 1) :][: len(clean)]
    return Clip(clean.samples + sd * (part - part.mean()) / part.std(), clean.rate), sd


def add_clicks(
    clean: Clip, per_second: float, level_db: float, shape: str, generator: np.random.Generator
) -> Clip:
    """Clicks of up to 1 ms at random times. Their typical height is `level_db` above the clip's rms.

    The `shape` is "noise", "step" for a rectangle, "pulse" for half a sine, or "ring" for a fading cosine.
    """
    samples, longest = clean.samples.copy(), max(1, clean.rate // 1000)
    for start in generator.integers(len(clean) - longest, size=round(per_second * clean.duration)):
        length = generator.integers(1, longest + 1)
        time = (np.arange(length) + 0.5) / length
        shapes = {
            "noise": generator.normal(size=length),
            "step": np.ones(length),
            "pulse": np.sin(np.pi * time),
            "ring": np.exp(-3 * time) * np.cos(generator.uniform(0, 12) * time),
        }
        height = (
            clean.samples.std()
            * 10 ** (level_db / 20)
            * generator.uniform(0.4, 1.6)
            * generator.choice([-1, 1])
        )
        samples[start : start + length] += height * shapes[shape]
    return Clip(samples, clean.rate)


def clipped(clean: Clip, level: float) -> Clip:
    return Clip(clean.samples.clip(-level, level), clean.rate)


def add_gaps(clean: Clip, milliseconds: float, count: int, generator: np.random.Generator) -> Clip:
    """Up to `count` gaps, at least 80 ms apart, within the loudest 30% of the clip."""
    energy, spacing = uniform_filter1d(clean.samples**2, round(0.02 * clean.rate)), round(0.08 * clean.rate)
    free, mask = energy > np.quantile(energy, 0.7), np.ones(len(clean), bool)
    free[:spacing] = free[-spacing:] = False
    length = round(milliseconds * clean.rate / 1000)
    for _ in range(count):
        if free.any():
            centre = generator.choice(np.flatnonzero(free))
            mask[centre - length // 2 :][:length] = False
            free[centre - spacing : centre + spacing] = False
    return Clip(clean.samples, clean.rate, mask)
