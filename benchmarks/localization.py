"""How often `localize` is right under its own head's map and under another's, and the fit of its constants.

python benchmarks/localization.py DATA_DIR [--only report fit]

`fit` uses the KEMAR, CIPIC and LISTEN heads and the office. In `report`, other voices speak, and of two different
heads at least one is new. SOFA files that MORE_HEADS lists, parted as in PATH, are reported on too.
"""

import itertools
import os
import time
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import running
from audiobayes.audio import HRTF, Clip, load
from audiobayes.audio.sofa import angles_between, nearest, unit_vectors
from audiobayes.evaluation.papers import trials
from audiobayes.inference.kernels.binaural import displacement, mismatch, verdict
from audiobayes.inference.kernels.binaural.curves import Curves
from audiobayes.inference.kernels.binaural.search import search
from audiobayes.models import BinauralMixture, SpicMap
from audiobayes.tasks import pieces
from scipy.optimize import linear_sum_assignment, minimize
from scipy.special import logsumexp

FILES = {
    "KEMAR": "mit_kemar_normal_pinna",
    "CIPIC": "cipic_003",
    "LISTEN": "listen_1002",
    "ARI": "ari_nh898",
    "Surrey": "surrey_anechoic_brir_16k",
    "office": "surrey_room_a_brir_16k",
}
SOUNDS = ("speech", "speech", "noisy", "short", "padded", "music")


class Scene(NamedTuple):
    """`head` hears `talkers` of a kind of `sound`, and `map` explains them. `tuning` picks the voices."""

    head: str
    map: str
    talkers: int
    sound: str
    tuning: bool
    index: int


@cache
def head(data: Path, name: str) -> tuple[HRTF, SpicMap]:
    """A name that ends in /2 keeps every other direction of the map, so that half the talkers fall between."""
    if name.endswith("/2"):
        found, spic = head(data, name[:-2])
        return found, spic.select(np.arange(len(spic.directions)) % 2 == 0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*mirrored")
        found = HRTF.load(data / "hrtf" / f"{FILES[name]}.sofa" if name in FILES else name).resampled(
            trials.RATE
        )
    return found, SpicMap.from_hrtf(found)


@cache
def recordings(data: Path, music: bool, tuning: bool) -> list[np.ndarray]:
    if music:
        paths = sorted((data / "music").glob("*.flac"))[tuning::2]
        return [load(path, rate=trials.RATE, mono=True).samples for path in paths]
    return trials.voices(data, trials.TRAINING_SPEAKERS if tuning else None)


def mixture(data: Path, scene: Scene) -> tuple[Clip, np.ndarray]:
    """What the ears hear, and the true directions, drawn with the model's prior odds of being behind."""
    generator = np.random.default_rng([scene.index, scene.tuning, *(scene.head + scene.map).encode()])
    ears, voices = head(data, scene.head)[0], recordings(data, scene.sound == "music", scene.tuning)
    odds = np.where(unit_vectors(ears.directions)[:, 0] < -1e-6, 0.25, 1.0)
    truth = ears.directions[generator.choice(len(odds), scene.talkers, False, odds / odds.sum())]
    seconds = 0.5 if scene.sound == "short" else 2.0
    clean = sum(
        ears.place(Clip(trials.stretch(voices[voice], seconds, generator), trials.RATE), *direction).samples
        for voice, direction in zip(generator.choice(len(voices), scene.talkers, False), truth, strict=True)
    )
    sd = clean.std() * 10 ** (-(10 if scene.sound == "noisy" else 30) / 20)
    if scene.sound == "padded":
        clean = np.pad(clean, ((0, 0), (trials.RATE, trials.RATE)))
    noisy = clean + generator.normal(0, sd, clean.shape)
    if scene.sound == "padded" and scene.index % 2:
        noisy *= clean != 0
    return Clip(noisy, trials.RATE), truth


def scenes(pairs: list[tuple[str, str]], each: int, tuning: bool) -> list[Scene]:
    return [
        Scene(*pair, 1 + index % 3, SOUNDS[index // 3 % len(SOUNDS)], tuning, index)
        for pair in pairs
        for index in range(each)
    ]


def lateral(directions: np.ndarray) -> np.ndarray:
    return np.degrees(np.arcsin(np.clip(unit_vectors(directions)[..., 1], -1, 1)))


def matched(truth: np.ndarray, named: np.ndarray) -> np.ndarray:
    """The true directions in the order of those named. They go by lateral angle first, which any map tells."""
    cost = np.abs(lateral(truth) - lateral(named)[:, None]) + 0.1 * angles_between(named, truth)
    return truth[linear_sum_assignment(np.sqrt(cost))[1]]


def scored(probabilities: np.ndarray, directions: np.ndarray, truth: np.ndarray) -> list[dict[str, float]]:
    """A talker is right, or in a region, if the map's nearest direction to it is."""
    best, angles, rows = probabilities.argmax(axis=1), lateral(directions), []
    truth = matched(truth, directions[best])
    for chances, at, true, near in zip(probabilities, best, truth, nearest(directions, truth), strict=True):
        right = float(angles_between(directions[[at]], true[None])[0, 0]) < 0.1 + float(
            angles_between(directions[[near]], true[None])[0, 0]
        )
        above = chances[chances > chances[near]].sum()
        rows.append(
            {
                "stated": chances[at],
                "right": right,
                "sure": chances[at] >= 0.8,
                "right if sure": right if chances[at] >= 0.8 else np.nan,
                "in 50%": above < 0.5,
                "in 90%": above < 0.9,
                "size of 90%": (np.sum(np.cumsum(np.sort(chances)[::-1]) < 0.9) + 1) / len(chances),
                "lateral error": abs(angles[at] - lateral(true)),
            }
        )
    return rows


def searched(data: Path, scene: Scene) -> tuple[np.ndarray, tuple[Any, ...]]:
    """The true directions, and what `localize` judges the map by. Its EM and separation are left out."""
    (clip, truth), spic = mixture(data, scene), head(data, scene.map)[1]
    ears = BinauralMixture(scene.talkers, map=spic).analyse(pieces.padded(clip))
    found = search(ears)
    return truth, (ears, found.bins, spic.directions, found.probabilities(found.position, 0))


def trial(data: Path, scene: Scene) -> list[dict[str, Any]]:
    """The probabilities that `localize` gives, beside those that trust the map."""
    truth, (ears, bins, directions, seeming) = searched(data, scene)
    began = time.process_time()
    found = verdict.judge(ears, bins, directions, seeming)
    shared = scene._asdict() | {"warned": found.mismatch > 0.5, "seconds": time.process_time() - began}
    return [
        shared | {"map is": name} | row
        for name, chances in (("trusted", seeming), ("judged", found.probabilities))
        for row in scored(chances, directions, truth)
    ]


def report(data: Path) -> None:
    more = list(filter(None, os.environ.get("MORE_HEADS", "").split(os.pathsep)))
    others = [("ARI", "KEMAR"), ("CIPIC", "ARI"), ("ARI", "LISTEN"), ("Surrey", "KEMAR")]
    cases = {
        "own head": [(name, name) for name in ("KEMAR", "ARI", *more)],
        "own head, half the map": [("ARI", "ARI/2")],
        "office, own map": [("office", "office")],
        "office, anechoic map": [("office", "Surrey")],
        "another head": others + [(name, "KEMAR") for name in more] + list(itertools.permutations(more, 2)),
        "office, another head": [("office", "KEMAR")],
    }
    table = pd.DataFrame(
        {"case": case} | row
        for case, pairs in cases.items()
        for scene in scenes(pairs, 36 if pairs[0][1] in ("office", "Surrey") else 18, False)
        for row in trial(data, scene)
    )
    measures = ["warned", *table.columns[table.columns.get_loc("stated") :]]
    main = table[table.case.isin(["own head", "another head"]) & (table["map is"] == "judged")]
    for rows, keys in ((table, ["map is"]), (main, ["talkers"]), (main, ["sound"]), (main, ["head", "map"])):
        groups = rows.groupby(["case", *keys], sort=False)
        print(groups[measures].mean().assign(count=groups.size()).round(3).to_string(), end="\n\n")
    print(f"Judging the map takes {1000 * table.seconds.median():.0f} ms.")


class Example(NamedTuple):
    """What the search made of a scene."""

    scene: Scene
    truth: np.ndarray
    seeming: np.ndarray
    prior: np.ndarray
    curves: Curves
    log_prior: np.ndarray


def example(data: Path, scene: Scene) -> Example:
    truth, (ears, bins, directions, seeming) = searched(data, scene)
    return Example(
        scene, truth, seeming, ears.position_prior, *verdict.evidence(ears, bins, directions, seeming)
    )


def maximised(objective: Callable[[Any], float], start: Any) -> Any:
    """The named tuple of positive numbers that does best within a factor of twenty of `start`."""
    logs = np.log(start)
    found = minimize(
        lambda at: -objective(start._make(np.exp(at))),
        logs,
        bounds=np.add.outer(logs, [-3, 3]),
        options={"eps": 1e-3, "maxiter": 15},
    )
    return start._make(float(f"{value:.2g}") for value in np.exp(found.x))


def discrepancy(examples: list[Example], start: mismatch.Discrepancy) -> mismatch.Discrepancy:
    """The positions are summed out, over each talker's four best."""
    fields = zip(*((*one.curves, one.log_prior) for one in examples), strict=True)
    *parts, log_prior = (np.concatenate(field)[:, :4] for field in fields)
    return maximised(
        lambda kind: logsumexp(mismatch.log_likelihood(Curves(*parts), [kind])[0] + log_prior, axis=1).mean(),
        start,
    )


def displaced(
    data: Path, examples: list[Example], start: displacement.Displacement
) -> displacement.Displacement:
    cases = []
    for one in examples:
        directions = head(data, one.scene.map)[1].directions
        near = nearest(directions, matched(one.truth, directions[one.seeming.argmax(axis=1)]))
        cases.append(((one.seeming, one.prior, directions, one.curves.phase_scatter), near))

    def objective(how: displacement.Displacement) -> float:
        chances = [displacement.widened(*given, how)[range(len(near)), near] for given, near in cases]
        return float(np.log(np.concatenate(chances)).mean())

    return maximised(objective, start)


def fit(data: Path) -> None:
    """Print the constants of mismatch.py and displacement.py, starting from those that are there."""
    similar = [("KEMAR", "LISTEN"), ("LISTEN", "KEMAR")]
    different = [pair for name in ("KEMAR", "LISTEN") for pair in ((name, "CIPIC"), ("CIPIC", name))]
    kinds = {
        "exact": scenes([(name, name) for name in ("KEMAR", "CIPIC", "LISTEN", "office")], 36, True),
        "between": scenes([("KEMAR", "KEMAR/2"), ("CIPIC", "CIPIC/2")], 36, True),
        "similar": scenes(similar, 54, True),
        "different": scenes(
            different + [("office", name) for name in ("CIPIC", "LISTEN", "Surrey")], 18, True
        ),
    }
    examples = {kind: [example(data, scene) for scene in some] for kind, some in kinds.items()}
    for kind, start in mismatch.KINDS.items():
        print(kind, discrepancy(examples[kind], start))
    wrong = [one for one in examples["similar"] + examples["different"] if one.scene.map != "Surrey"]
    print(displaced(data, wrong, displacement.BETWEEN_HEADS))
    print(displaced(data, examples["between"], displacement.BETWEEN_DIRECTIONS))


if __name__ == "__main__":
    running.run(__doc__, {"report": report, "fit": fit})
