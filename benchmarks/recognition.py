"""Recognition on a collection of notes that training has not met.

python benchmarks/recognition.py DATA [--leave NAME...] [--only PART...]

DATA holds notes/, notes_more/, noise/ and rir/. Each collection named by --leave is tested in turn, after
training on all the others but sonatina, which is never trained on.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.signal
from audiobayes.audio import Clip, load, resample
from audiobayes.evaluation.papers.recognisers import Chords, Peers
from audiobayes.models import Instruments
from audiobayes.tasks import recognize, train_instruments
from audiobayes.tasks.labelled_notes import read_notes
from scipy.special import softmax

RATE, LENGTH, REPORT_ONLY = 24000, 33600, "sonatina"
Rows = Iterator[dict[str, Any]]


def chords(notes: list[Any], count: int, size: int) -> Iterator[tuple[list[Any], np.ndarray]]:
    """Notes of different instruments, each instrument equally often, at equal power. Every call gives the same."""
    generator, names = np.random.default_rng(count), sorted({note.instrument for note in notes})
    pools = [[note for note in notes if note.instrument == name] for name in names]
    for _ in range(size):
        chosen = generator.choice(len(pools), count, replace=False)
        picked = [pools[at][generator.integers(len(pools[at]))] for at in chosen]
        yield picked, np.array([np.pad(note.clip.samples, (0, LENGTH))[:LENGTH] for note in picked])


def conditions(data: Path) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
    """Each turns a chord's notes into a recording."""
    generator, times = np.random.default_rng(0), np.arange(LENGTH) / RATE
    tone = load(data / "noise" / "city.flac", rate=RATE, mono=True).samples
    office = resample(load(sorted((data / "rir").glob("*.wav"))[0]), RATE).samples[0]

    def after_room_tone(parts: np.ndarray) -> np.ndarray:
        under = tone[generator.integers(len(tone) // 2) :][: RATE + LENGTH]
        return np.pad(parts.sum(axis=0), (RATE, 0)) + under / under.std() * parts.sum(axis=0).std() / 10**1.5

    def after_a_tap(parts: np.ndarray) -> np.ndarray:
        samples = after_room_tone(parts)
        tap = generator.normal(size=LENGTH) * np.exp(-times / 0.01)
        samples[generator.integers(RATE // 5, 4 * RATE // 5) :][:LENGTH] += (
            tap * 0.5 * parts.sum(axis=0).std()
        )
        return samples

    def short(parts: np.ndarray) -> np.ndarray:
        ends = generator.uniform(0.25, 0.8, (len(parts), 1))
        released = parts * np.exp(-np.maximum(times - ends, 0) / 0.05)
        return scipy.signal.fftconvolve(released.sum(axis=0), office)[:LENGTH]

    return {
        "as recorded": lambda parts: parts.sum(axis=0),
        "after room tone": after_room_tone,
        "after room tone and a tap": after_a_tap,
        "35 cents sharp": lambda parts: scipy.signal.resample_poly(parts.sum(axis=0), 49, 50),
        "short notes in an office": short,
    }


def top(present: pd.Series, picked: list[Any]) -> float:
    return np.isin([note.instrument for note in picked], present.nlargest(len(picked)).index).mean()


def named(
    instruments: Instruments, picked: list[Any], samples: np.ndarray, **options: Any
) -> dict[str, float]:
    found = recognize(
        Clip(samples, RATE), [note.pitch for note in picked], instruments=instruments, **options
    )
    right = found.probabilities.idxmax(axis=1).to_numpy() == [note.instrument for note in picked]
    confidence = found.probabilities.max(axis=1).mean()
    return {"top-P": top(found.present, picked), "right": right.mean(), "confidence": confidence}


def pairs(instruments: Instruments, notes: list[Any], size: int, **_: Any) -> Rows:
    for picked, parts in chords(notes, 2, size):
        yield {"case": "two notes"} | named(instruments, picked, parts.sum(axis=0))


def variants(instruments: Instruments, notes: list[Any], size: int, data: Path, **_: Any) -> Rows:
    for case, record in conditions(data).items():
        for picked, parts in chords(notes, 2, size // 2):
            yield {"case": f"two notes, {case}"} | named(instruments, picked, record(parts))
    for option in ("dynamics", "corrections"):
        for picked, parts in chords(notes, 2, size // 2):
            row = named(instruments, picked, parts.sum(axis=0), **{option: False})
            yield {"case": f"two notes, {option} off"} | row
    for picked, parts in chords(notes, 2, size // 2):
        found = recognize(Clip(parts.sum(axis=0), RATE), instruments=instruments)
        yield {"case": "two notes, pitches estimated", "top-P": top(found.present, picked)}
    for count, case in ((1, "one note"), (4, "four notes")):
        for picked, parts in chords(notes, count, size // 2):
            yield {"case": case} | named(instruments, picked, parts.sum(axis=0))


def absence(instruments: Instruments, notes: list[Any], size: int, **_: Any) -> Rows:
    """One more pitch is asked about, within an octave and a half of a real one."""
    generator = np.random.default_rng(0)
    for count in (1, 2):
        for picked, parts in chords(notes, count, size // 2):
            pitches = [note.pitch for note in picked]
            wrong = generator.choice(np.setdiff1d(np.clip(pitches[0] + np.arange(-18, 19), 24, 108), pitches))
            absent = (
                recognize(Clip(parts.sum(axis=0), RATE), [*pitches, wrong], instruments=instruments).sounding
                < 0.5
            )
            yield {"case": f"absent pitch beside {count}", "called absent": absent[-1]}
            yield {"case": f"sounding pitch of {count}", "called absent": absent[:-1].mean()}


def melodies(instruments: Instruments, notes: list[Any], size: int, **_: Any) -> Rows:
    """Eight notes of one instrument, each fading under the next. A note is found if its onset is within 0.1 s."""
    generator = np.random.default_rng(0)
    for (first,), _parts in chords(notes, 1, size // 20):
        pool = [
            one for one in notes if one.instrument == first.instrument and abs(one.pitch - first.pitch) < 10
        ]
        picked = [pool[at] for at in generator.integers(len(pool), size=8)]
        starts, samples = np.cumsum(generator.uniform(0.4, 1.0, 9)), np.zeros(12 * RATE)
        for note, start, end in zip(picked, starts, starts[1:], strict=False):
            release = np.exp(-np.maximum(np.arange(len(note.clip)) / RATE - (end - start), 0) / 0.04)
            samples[round(start * RATE) :][: len(release)] += note.clip.samples * release
        found = recognize(Clip(samples, RATE), instruments=instruments)
        same = (found.pitches[:, None] == [one.pitch for one in picked]) & (
            abs(found.onsets[:, None] - starts[:8]) < 0.1
        )
        hit = same.any(axis=1)
        rows = found.probabilities[hit]
        yield {
            "case": "melodies",
            "found": same.any(axis=0).mean(),
            "real": hit.mean(),
            "right": (rows.idxmax(axis=1) == first.instrument).mean(),
            "confidence": rows.max(axis=1).mean(),
        }


def baseline(instruments: Instruments, notes: list[Any], training: list[Any], size: int, **_: Any) -> Rows:
    """Ten Gaussians for each instrument, on the MFCCs of the chords that hold it; and the same with our features."""
    names, picks = instruments.names, [picked for picked, _ in chords(notes, 2, size)]
    peers = Peers(Chords.of(((picked, None) for picked, _ in chords(training, 2, 1000)), names))
    tests = Chords.of(((picked, None) for picked in picks), names)
    each_note = softmax(peers.informed(instruments, tests, tests.heard()), axis=1).reshape(size, 2, -1)
    present = {
        "GMM on MFCCs": peers.logs("cepstra", tests).mean(axis=1),
        "GMM on our features": 1 - np.prod(1 - each_note, axis=1),
    }
    for case, rows in present.items():
        for picked, row in zip(picks, rows, strict=True):
            yield {"case": f"two notes, {case}", "top-P": top(pd.Series(row, names), picked)}


PARTS = {part.__name__: part for part in (pairs, baseline, variants, absence, melodies)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--leave", nargs="+", default=[REPORT_ONLY])
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--size", type=int, default=600, help="chords; the variants get the first half")
    parser.add_argument("--shipped", action="store_true", help="test the shipped parameters, and train none")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    folders = [path for path in sorted(options.data.glob("notes*/*")) if path.is_dir()]
    collections = {folder.name: read_notes(folder) for folder in folders}
    for left in options.leave:
        rest = [
            note for name, notes in collections.items() if name not in (left, REPORT_ONLY) for note in notes
        ]
        trained = Instruments.orchestral() if options.shipped else train_instruments(rest, progress=False)
        given = {"notes": collections[left], "training": rest, "size": options.size, "data": options.data}
        for part in options.only:
            table = pd.DataFrame(PARTS[part](instruments=trained, **given)).groupby("case", sort=False).mean()
            print(
                f"\n{left}, in %",
                (100 * table.astype(float)).round(1).to_string(na_rep=""),
                sep="\n",
                flush=True,
            )
