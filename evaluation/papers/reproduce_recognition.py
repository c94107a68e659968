"""Table 1 and figure 4 of Giannoulis, Klapuri and Plumbley, and calibration. See docs/reproduction.md."""

from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from matplotlib.figure import Figure
from scipy.special import softmax

from ...audio import InputError, load
from ...audio.files import audio_files
from ...inference.kernels.timbre.chords import chord_posterior, one_each
from ...models import Chord, Instruments
from ...models.features.notes.traits import TRAITS
from ...tasks import recognize, train_instruments
from ...tasks.labelled_notes import RATE, Note, read_notes
from ..measures.metrics import calibration_error
from ..plots.basic import axes, plot_reliability
from .claims import OURS, judge
from .experiments import Experiment, Findings
from .recognisers import Chords, Peers, band_gaussians, frame_evidence, pitch_prior

_PUBLISHED = {
    "random guess": (10.0, 20.0, 40.0),
    "GMM on MFCCs": (74.6, 50.7, 53.1),
    "GMM on harmonic MFCCs": (62.3, 46.5, 51.8),
    "oracle mask": (64.1, 62.8, 67.5),
    "oracle mask, full marginalisation": (64.1, 60.3, 64.6),
    "all-one mask": (64.1, 51.8, 56.4),
    "estimated mask": (61.5, 56.9, 60.2),
}
_POLYPHONIES, _SNRS_DB = (1, 2, 4), (-10, 0, 10, 20, 30)
_NOISES = ("rain", "restaurant", "dishes", "waves")
_FRAME = 3  # the paper's one frame, about 0.4 s into the note
_BATCHES = 5  # of each case's chords, for a standard error
_ESTIMATED = 100  # so many chords are also recognised without their pitches


class _Trained(NamedTuple):
    instruments: Instruments
    gaussians: tuple[np.ndarray, np.ndarray]
    peers: Peers
    unfloored: Peers


def run(setup: Experiment) -> Findings:
    folders = sorted(path for path in (setup.data / "notes").glob("*") if path.is_dir()) if setup.data else []
    if len(folders) < 2:
        raise InputError(
            "This experiment needs --data DIR with two collections of notes: notes/<collection>/<instrument>/."
        )
    items = [(pair, count) for pair in (folders[:2], folders[1::-1]) for count in (*_POLYPHONIES, 0)]
    setup.say(f"Training on each of {folders[0].name} and {folders[1].name}, and testing on the other")
    found = list(setup.workers.map(partial(_case, quick=setup.quick, seed=setup.seed), items, "cases"))
    scores, noisy, stated = (pd.DataFrame([row for case in found for row in case[part]]) for part in range(3))
    scores["case"] = scores.notes.astype(str) + ", trained on " + scores.trained
    table = scores.pivot_table("value", "method", "case", sort=False).sort_index(axis=1)
    table["paper, 1 / 2 / 4"] = [" / ".join(map(str, _PUBLISHED.get(name, ["none"]))) for name in table.index]

    figures = {name: Figure(figsize=(7, 4.5), layout="constrained") for name in ("figure_4", "reliability")}
    ax = axes(figures["figure_4"].subplots())
    for method, rows in noisy.groupby("method", sort=False):
        curve = rows.groupby("snr_db").value
        ax.errorbar(curve.mean().index, curve.mean(), curve.std(), marker="o", capsize=3, label=method)
    ax.set(xlabel="SNR (dB)", ylabel="Single notes named rightly (%)")
    ax.legend(frameon=False, fontsize="small")
    ax = figures["reliability"].subplots()
    for (trained, count), rows in stated.groupby(["trained", "notes"]):
        plot_reliability(rows.probability, rows.right, label=f"{count} note(s), trained on {trained}", ax=ax)
    in_noise = noisy.pivot_table("value", "method", "snr_db", sort=False).add_suffix(" dB").reset_index()
    claims = judge(setup.name, pd.concat([scores, noisy]))
    return Findings(
        {"table_1": table.reset_index(), "in_noise": in_noise, "claims": claims}, figures, {"scores": scores}
    )


def _case(item: tuple[list[Path], int], quick: bool, seed: int) -> tuple[list[dict], list[dict], list[dict]]:
    """One polyphony, or with none, single notes in noise."""
    (folders, count), size = item, 30 if quick else 400
    training, tests = map(read_notes, folders)
    names = sorted({note.instrument for note in training} & {note.instrument for note in tests})
    training, tests = ([note for note in notes if note.instrument in names] for notes in (training, tests))
    if len(names) < max(_POLYPHONIES):
        raise InputError(
            f"The collections share {len(names)} instruments. At least {max(_POLYPHONIES)} are needed."
        )
    generator = np.random.default_rng([seed, count])
    # As in the paper, the baseline is trained on mixtures of as many notes as it will meet.
    practice = _chords(training, names, max(1, count), 200 if quick else 600, generator)
    trained = _Trained(*_trained(folders[0], tuple(names), seed), Peers(practice), Peers(practice, 1e-3))
    labels = {"trained": folders[0].name, "notes": count}
    if not count:
        rows = _in_noise(trained, tests, folders[0].parents[1], size // 20, generator)
        return [], [labels | row | {"batch": f"{folders[0].name}, {row['noise']}"} for row in rows], []
    chords = _chords(tests, names, count, size, generator)
    chances = _chances(trained, chords)
    best, right = chances[OURS].max(axis=2).ravel(), (chances[OURS].argmax(axis=2) == chords.classes).ravel()
    scores = [{"method": "random guess", "value": 100 * count / len(names)}] + [
        {
            "method": name,
            "batch": f"{folders[0].name}, {at}",
            "value": _top(one[at::_BATCHES], chords.classes[at::_BATCHES]),
        }
        for name, one in chances.items()
        for at in range(_BATCHES)
    ]
    others = {"default: calibration error": calibration_error(best, right)}
    others |= _with_estimated_pitches(trained.instruments, chords)
    scores += [{"method": name, "value": value} for name, value in others.items()]
    stated = [labels | {"probability": one, "right": other} for one, other in zip(best, right, strict=True)]
    return [labels | row for row in scores], [], stated


@cache
def _trained(folder: Path, names: tuple[str, ...], seed: int) -> tuple[Instruments, Any]:
    notes = [note for note in read_notes(folder) if note.instrument in names]
    return train_instruments(notes, seed=seed, progress=False), band_gaussians(notes, names)


def _chords(
    notes: list[Note],
    names: list[str],
    count: int,
    size: int,
    generator: np.random.Generator,
    noise: np.ndarray | None = None,
) -> Chords:
    pools = [[note for note in notes if note.instrument == name] for name in names]
    classes = np.array([generator.choice(len(names), count, False) for _ in range(size)])
    picks = ([pools[index][generator.integers(len(pools[index]))] for index in chosen] for chosen in classes)
    starts = (None if noise is None else noise[generator.integers(len(noise) // 2) :] for _ in classes)
    return Chords.of(zip(picks, starts, strict=True), names)


def _chances(trained: _Trained, chords: Chords) -> dict[str, Float[np.ndarray, "mixtures notes classes"]]:
    instruments, peers, notes, heard = trained.instruments, trained.peers, chords.notes, chords.heard()
    shape, ranges = (*chords.classes.shape, -1), pitch_prior(instruments, chords)
    present, smooth, oracle = notes.present[:, _FRAME], notes.smooth[:, _FRAME], chords.oracle[:, _FRAME]

    def paper(clean: np.ndarray, bounded: bool = True, gaussians: Any = trained.gaussians) -> np.ndarray:
        """Eq. 17."""
        return ranges + frame_evidence(
            gaussians, notes.pitch, notes.levels[:, _FRAME], present, clean, bounded
        )

    steady = heard._replace(traits=np.where(np.equal(TRAITS, "attack"), np.nan, heard.traits))
    logs = {
        "GMM on MFCCs": peers.logs("cepstra", chords)[:, _FRAME],
        "GMM on MFCCs, with no floor": trained.unfloored.logs("cepstra", chords)[:, _FRAME],
        "GMM on harmonic MFCCs": peers.logs("harmonic", chords)[:, _FRAME],
        "oracle mask": paper(oracle),
        "oracle mask, full marginalisation": paper(oracle, bounded=False),
        "all-one mask": paper(present),
        "estimated mask": paper(smooth),
        "estimated mask, full marginalisation": paper(smooth, bounded=False),
        "estimated mask, without the pitch prior": paper(smooth) - ranges,
        "estimated mask, with our Gaussians": paper(smooth, gaussians=instruments.moments),
        "pitch range alone": ranges,
        "GMM with our frames, pitch prior and traits": peers.informed(instruments, chords, heard),
        "default without dynamics": np.log(chord_posterior(Chord(instruments), steady).instrument),
        "default without the pitch prior": np.log(
            chord_posterior(Chord(instruments, pitch_prior=False), heard).instrument
        ),
        OURS: np.log(chord_posterior(Chord(instruments), heard).instrument),
    }
    found = {
        name: softmax(one.astype(float), axis=1).reshape(len(chords.classes), -1, one.shape[1])
        for name, one in logs.items()
    }
    return found | {
        "default, told that instruments differ": np.array(
            [one_each(one) for one in logs[OURS].reshape(shape)]
        )
    }


def _top(
    chances: Float[np.ndarray, "mixtures notes classes"], classes: Int[np.ndarray, "mixtures notes"]
) -> float:
    """The percentage of true instruments that are among as many most probably present."""
    absent = np.log1p(-np.minimum(chances, 1 - 1e-16)).sum(axis=1)
    return float(
        100
        * np.sum(np.argsort(absent, axis=1)[:, : classes.shape[1], None] == classes[:, None])
        / classes.size
    )


def _with_estimated_pitches(instruments: Instruments, chords: Chords) -> dict[str, float]:
    count, hits, counted, present = chords.classes.shape[1], [], [], []
    for clip, truth in zip(
        chords.clips[:_ESTIMATED], chords.notes.pitch.reshape(chords.classes.shape), strict=False
    ):
        told, free = (recognize(clip, count=one, instruments=instruments) for one in (count, None))
        hits.append(np.isin(truth, told.pitches).mean())
        counted.append((len(np.intersect1d(truth, free.pitches)), len(free.pitches), len(set(truth))))
        present.append(free.present)
    right, given, wanted = np.sum(counted, axis=0)
    return {
        "default, with estimated pitches": _top(np.array(present)[:, None], chords.classes[: len(present)]),
        "pitches found, told how many": 100 * float(np.mean(hits)),
        "pitches, F-measure, not told": 200 * right / (given + wanted),
    }


def _in_noise(
    trained: _Trained,
    tests: list[Note],
    data: Path,
    size: int,
    generator: np.random.Generator,
) -> Iterator[dict[str, Any]]:
    files = [path for path in audio_files(data / "noise") if path.stem in _NOISES] or audio_files(
        data / "noise"
    )[:4]
    for path in files:
        noise = load(path, rate=RATE, mono=True).samples
        for snr_db in _SNRS_DB:
            chords = _chords(
                tests,
                list(trained.instruments.names),
                1,
                size,
                generator,
                noise / noise.std() * 10 ** (-snr_db / 20),
            )
            chances = _chances(trained, chords)
            for method in ("GMM on MFCCs", "all-one mask", "estimated mask", "oracle mask", OURS):
                yield {
                    "noise": path.stem,
                    "snr_db": snr_db,
                    "method": method,
                    "value": _top(chances[method], chords.classes),
                }
