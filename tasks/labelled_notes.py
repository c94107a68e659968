"""Collections of labelled notes, and chords made from them."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.signal
from jaxtyping import Float

from ..audio import Clip, InputError, load, resample
from ..audio.files import audio_files
from ..audio.output import PathLike
from ..audio.pitch import midi
from ..models.features.notes.harmonic_bands import SPAN_SECONDS
from ..models.features.notes.onsets import find_onsets
from .fits import require_clip

RATE = 24000


class Note(NamedTuple):
    instrument: str
    pitch: float
    clip: Clip
    collection: str = ""


def read_notes(folder: PathLike) -> list[Note]:
    """From `folder/<instrument>/<MIDI number or note name>[_tag].<ext>`. The folder is one collection."""
    if not Path(folder).is_dir():
        raise InputError(
            f"{folder} is not a folder. Give one that holds <instrument>/<MIDI number>.wav and so on."
        )
    notes = []
    for path in audio_files(Path(folder)):
        if len(parts := path.relative_to(folder).parts) < 2:
            raise InputError(
                f"{path} is in no instrument's folder. Give the folder that holds those folders."
            )
        try:
            pitch = midi(path.stem.partition("_")[0])
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        notes.append(trimmed(Note(parts[-2], pitch, load(path, mono=True), str(Path(folder).resolve()))))
    return notes


def trimmed(note: Note) -> Note:
    """From its onset, at unit power, for as long as is analysed, and at no higher a rate than is needed."""
    clip = require_clip(note.clip).mono()
    start = find_onsets(clip)[0] / clip.rate
    clip = resample(clip.cut(start, start + SPAN_SECONDS + 0.05), min(RATE, clip.rate))
    return Note(
        str(note.instrument),
        midi(note.pitch),
        replace(clip, samples=(clip.samples - clip.samples.mean()) / clip.samples.std()),
        str(note.collection),
    )


def chord(notes: list[Note], noise: Float[np.ndarray, "time"] | None = None) -> tuple[Clip, list[Clip]]:
    """Notes that begin together, with any noise, and each alone on the same time axis."""
    rate = min(note.clip.rate for note in notes)
    parts = [resample(note.clip, rate).samples for note in notes]
    parts = [np.pad(part, (0, max(map(len, parts)) - len(part))) for part in parts]
    total = np.sum(parts, axis=0) + (0 if noise is None else np.resize(noise, len(parts[0])))
    return Clip(total, rate), [Clip(part, rate) for part in parts]


def performed(note: Note, generator: np.random.Generator) -> Note:
    """The note as a player in a room might give it: perhaps swelling, released early, and with reverberation."""
    samples, uniform = note.clip.samples, generator.uniform
    times = np.arange(len(samples)) / note.clip.rate
    swell = np.minimum(0.2 + times / uniform(0.03, 0.4), 1) if uniform() < 0.3 and _sustained(samples) else 1
    release = np.exp(-np.maximum(times - uniform(0.25, 1.5), 0) / uniform(0.02, 0.12))
    room = generator.normal(size=len(times)) * 10 ** (-3 * times / uniform(0.3, 1.8)) * (times > 0.005)
    room *= 10 ** (uniform(-15, 3) / 20) / np.linalg.norm(room)
    room[0] = 1
    samples = scipy.signal.fftconvolve(samples * swell * release, room)[: len(times)]
    hiss = generator.normal(size=len(times)) * 10 ** (-uniform(40, 70) / 20)
    return note._replace(clip=Clip(samples / samples.std() + hiss, note.clip.rate))


def coloured_noise(generator: np.random.Generator) -> Float[np.ndarray, "time"]:
    """Of unit power, and anywhere from white to brown."""
    slope = np.arange(100, 2**15 + 101) ** generator.uniform()
    noise = np.fft.irfft(np.fft.rfft(generator.normal(size=2**16)) / slope)
    return noise / noise.std()


def _sustained(samples: Float[np.ndarray, "time"]) -> bool:
    """A struck or plucked note cannot swell."""
    return bool(samples[len(samples) // 2 :].std() > 0.7 * samples[: len(samples) // 2].std())
