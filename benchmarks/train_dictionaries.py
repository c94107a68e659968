"""Train the dictionaries that ship in models/trained, and write them there.

python benchmarks/train_dictionaries.py DATA_DIR [--only speech music]
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import running
from audiobayes.audio import Clip, load, resample
from audiobayes.tasks import train_speech
from scipy.signal import butter, sosfiltfilt

RATE = 16000
SHIPPED = Path(__file__).parents[1] / "models" / "trained"


def ship(name: str, clips: list[Clip], credit: str) -> None:
    found = train_speech(clips, progress=True)
    replace(found, source=f"{found.source}. {credit}").save(SHIPPED / f"{name}.nc")


def speech(folder: Path) -> None:
    """Some readers' rooms rumble, and the dictionary must not take that for speech."""
    high_pass = butter(4, 60, "high", fs=RATE, output="sos")
    readers = (load(path, rate=RATE) for path in sorted((folder / "training" / "speech").glob("*.flac")))
    clips = [Clip(sosfiltfilt(high_pass, one.samples), RATE) for one in readers]
    ship("speech", clips, "LibriSpeech, by V. Panayotov and others, CC BY 4.0")


def music(folder: Path) -> None:
    """Random pieces of one to four parts, each a run of one instrument's notes."""
    generator = np.random.default_rng(0)
    folders = [*(folder / "notes" / "fluid").iterdir(), *(folder / "notes_more" / "extra").iterdir()]
    instruments = [
        [load(path, rate=RATE).samples for path in sorted(one.glob("*.flac"))] for one in sorted(folders)
    ]

    def part(length: int, tuning: float) -> np.ndarray:
        notes, beat = instruments[generator.integers(len(instruments))], generator.uniform(0.15, 0.8)
        total, start = np.zeros(length + 4 * RATE), 0
        while start < length:
            step = round(RATE * beat * generator.choice([1, 1, 2, 3]))
            note = resample(Clip(notes[generator.integers(len(notes))], round(RATE * tuning)), RATE).samples
            release = np.exp(-np.maximum(np.arange(len(note)) - step, 0) / (0.05 * RATE))
            total[start : start + len(note)] += note / note.std() * release * generator.lognormal(0, 0.4)
            start += step
        return total[:length] * generator.lognormal(0, 0.5)

    clips = [
        Clip(sum(part(8 * RATE, tuning) for _ in range(generator.integers(1, 5))), RATE)
        for tuning in generator.uniform(0.97, 1.03, 200)
    ]
    ship(
        "music",
        clips,
        "Notes by Frank Wen and contributors (MIT), A. Holm (CC BY 3.0), Versilian Studios (CC0)",
    )


if __name__ == "__main__":
    running.run(__doc__, {part.__name__: part for part in (speech, music)})
