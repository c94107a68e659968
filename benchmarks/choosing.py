"""Does `compare` answer the questions that users ask of a mixture? Each is put ten times, on real voices.

python benchmarks/choosing.py DATA [QUESTION...]   # DATA holds speech/, and for some questions sisec/ and hrtf/
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from audiobayes.audio import HRTF, Clip, load
from audiobayes.evaluation import compare, hide_blocks
from audiobayes.evaluation.papers import trials
from audiobayes.inference import fit
from audiobayes.models import BinauralMixture, Deformation, LocalGaussian, Model, SpicMap

Trial = tuple[Clip, dict[str, Model]]
"""A recording, and the models to compare. The first is the right one, if any is."""


def voices(folder: Path, count: int, seconds: float, generator: np.random.Generator) -> np.ndarray:
    pool = trials.voices(folder)
    return np.array(
        [trials.stretch(pool[at], seconds, generator) for at in generator.permutation(len(pool))[:count]]
    )


def panned(folder: Path, run: int, seconds: float, generator: np.random.Generator) -> Trial:
    count = 3 - run % 2
    pan = np.radians(np.array([15, 75, 45]) + generator.uniform(-10, 10, 3))[:count]
    mixture = np.array([np.cos(pan), np.sin(pan)]) @ voices(folder, count, seconds, generator)
    return Clip(np.round(mixture * 2**15) / 2**15, trials.RATE), {
        "true count": LocalGaussian(count),
        "one fewer": LocalGaussian(count - 1),
        "one more": LocalGaussian(count + 1),
        "full rank": LocalGaussian(count, full_rank=True),
    }


def live(folder: Path, run: int, seconds: float, generator: np.random.Generator) -> Trial:
    files = sorted((folder / "sisec").glob("*liverec*_mix.flac"))
    path, start = files[run % len(files)], 0.5 + 5 * (run // len(files) % 2)
    count = len(list(path.parent.glob(path.name.replace("_mix", "_sim_*"))))
    return load(path).cut(start, start + seconds), {
        "full rank": LocalGaussian(count, full_rank=True),
        "panned": LocalGaussian(count),
    }


def talkers(folder: Path, run: int, seconds: float, generator: np.random.Generator) -> Trial:
    count, head = 2 + run % 2, HRTF.kemar()
    places = zip(
        voices(folder, count, seconds, generator), generator.permutation([-60, -20, 15, 55]), strict=False
    )
    ears = np.sum(
        [head.place(Clip(one, trials.RATE), float(azimuth)).samples for one, azimuth in places], axis=0
    )
    return Clip(ears + generator.normal(0, 0.03 * ears.std(), ears.shape), trials.RATE), {
        "true count": BinauralMixture(count),
        "one fewer": BinauralMixture(count - 1),
        "one more": BinauralMixture(count + 1),
        "another head": BinauralMixture(count, map=SpicMap.load(folder / "hrtf" / "listen_1002.sofa")),
    }


def layers(folder: Path, run: int, seconds: float, generator: np.random.Generator) -> Trial:
    clip = Clip(voices(folder, 1, seconds, generator)[0], trials.RATE)
    return clip, {"two layers": Deformation(2), "one layer": Deformation(1)}


QUESTIONS: dict[str, tuple[Callable[..., Trial], str]] = {
    "panned": (panned, "vb"),
    "live": (live, "vb"),
    "talkers": (talkers, "em"),
    "layers": (layers, "bp"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("questions", nargs="*", default=list(QUESTIONS))
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--seconds", type=float, default=4.0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| Recordings | First model | Rival | Clearly ahead | Clearly behind |")
    print("|---|---|---|---|---|")
    for question in options.questions:
        (make, method), beaten = QUESTIONS[question], dict[str, Any]()
        for run in range(options.runs):
            clip, models = make(options.folder, run, options.seconds, np.random.default_rng(run))
            held = hide_blocks(clip, seed=run)
            (first, own), *rivals = (
                (name, fit(one, held, method, progress=False)) for name, one in models.items()
            )
            for name, rival in rivals:
                table = compare({first: own, name: rival}, progress=False)
                beaten.setdefault(name, []).extend(table.index[table.verdict == "worse"])
        for name, found in beaten.items():
            print(
                f"| {question} | {first} | {name} | {found.count(name)} | {found.count(first)} |", flush=True
            )


if __name__ == "__main__":
    main()
