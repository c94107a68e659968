"""Table 1 and figure 4 of Giannoulis, Klapuri and Plumbley, and calibration. See docs/reproduction.md."""

from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from matplotlib.figure import Figure
from scipy.special import logsumexp, softmax
from sklearn.mixture import GaussianMixture

from ...audio import Clip, InputError, load
from ...audio.files import audio_files
from ...audio.mel import cosines, mel_filters
from ...audio.pitch import hertz
from ...inference.kernels.timbre.chords import chord_posterior, one_each, trait_evidence
from ...inference.kernels.timbre.missing_features import frame_evidence
from ...models import Chord, Instruments
from ...models.features.notes.harmonic_bands import (
    Notes,
    Spectra,
    band_levels,
    measure_notes,
    partials,
    spectra,
)
from ...models.features.notes.hearing import Heard, hear
from ...models.features.notes.traits import TRAITS
from ...tasks import recognize, train_instruments
from ...tasks.labelled_notes import RATE, Note, chord, read_notes
from ..measures.metrics import calibration_error
from ..plots.basic import axes, plot_reliability
from .experiments import Experiment, Findings

OURS = "audiobayes default"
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
_ESTIMATED = 100  # so many chords are also recognised without their pitches


class Chords(NamedTuple):
    """Mixtures of equally many notes. `cepstra` is of the whole frame, and `harmonic` of each note's partials."""

    classes: Int[np.ndarray, "mixtures notes"]
    notes: Notes
    oracle: np.ndarray
    cepstra: Float[np.ndarray, "mixtures frames 12"]
    harmonic: Float[np.ndarray, "all_notes frames 12"]
    clips: list[Clip]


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
    return Findings({"table_1": table.reset_index(), "in_noise": in_noise}, figures, {"scores": scores})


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
    instruments = _trained(folders[0], tuple(names), seed)
    generator = np.random.default_rng([seed, count])
    # As in the paper, the baseline is trained on mixtures of as many notes as it will meet.
    peers = _Peers(_chords(training, names, max(1, count), 200 if quick else 600, generator))
    labels = {"trained": folders[0].name, "notes": count}
    if not count:
        return (
            [],
            [
                labels | row
                for row in _in_noise(instruments, peers, tests, folders[0].parents[1], size // 20, generator)
            ],
            [],
        )
    chords = _chords(tests, names, count, size, generator)
    chances = _chances(instruments, peers, chords)
    values = {name: _top(one, chords.classes) for name, one in chances.items()}
    best, right = chances[OURS].max(axis=2).ravel(), (chances[OURS].argmax(axis=2) == chords.classes).ravel()
    values = (
        {"random guess": 100 * count / len(names)}
        | values
        | {"default: calibration error": calibration_error(best, right)}
    )
    values |= _with_estimated_pitches(instruments, chords)
    stated = [labels | {"probability": one, "right": other} for one, other in zip(best, right, strict=True)]
    return [labels | {"method": name, "value": value} for name, value in values.items()], [], stated


@cache
def _trained(folder: Path, names: tuple[str, ...], seed: int) -> Instruments:
    notes = [note for note in read_notes(folder) if note.instrument in names]
    return train_instruments(notes, seed=seed, progress=False)


def _chords(
    notes: list[Note],
    names: list[str],
    count: int,
    size: int,
    generator: np.random.Generator,
    noise: np.ndarray | None = None,
) -> Chords:
    pools = [[note for note in notes if note.instrument == name] for name in names]
    classes, rows = np.array([generator.choice(len(names), count, False) for _ in range(size)]), []
    for chosen in classes:
        picked = [pools[index][generator.integers(len(pools[index]))] for index in chosen]
        mixture, parts = chord(
            picked, None if noise is None else noise[generator.integers(len(noise) // 2) :]
        )
        found, pitches = spectra(mixture, start=0), [note.pitch for note in picked]
        mixed = measure_notes(found, pitches)
        alone = [band_levels(spectra(part, found), pitch) for part, pitch in zip(parts, pitches, strict=True)]
        each = [_cepstra(found, pitch) for pitch in pitches]
        rows.append((mixed, mixed.oracle(np.array(alone)), _cepstra(found, None), each, mixture))
    measured, oracles, cepstra, harmonic, clips = zip(*rows, strict=True)
    return Chords(
        classes,
        Notes.join(measured),
        np.concatenate(oracles),
        np.array(cepstra),
        np.concatenate(harmonic),
        list(clips),
    )


_MEL_HZ = np.arange(0, 10_001, 5.0)
_MEL = mel_filters(_MEL_HZ, 40)


def _cepstra(found: Spectra, pitch: float | None) -> Float[np.ndarray, "frames 12"]:
    """MFCCs 2 to 13 of the frames, or of one pitch's partials alone."""
    power = found.power if pitch is None else partials(found, pitch)[0]
    hz = (
        np.arange(power.shape[1]) * found.step_hz
        if pitch is None
        else hertz(pitch) * np.arange(1, power.shape[1] + 1)
    )
    mel = power @ _MEL.take(np.round(hz / 5).astype(int), axis=1, mode="clip").T
    return np.log(mel + 1e-6 * mel.max(axis=1, keepdims=True) + 1e-30) @ cosines(13, 40)[1:].T


class _Peers:
    """Ten diagonal Gaussians a class on standardised MFCCs, with a floor under their variances."""

    def __init__(self, chords: Chords) -> None:
        self._models = {}
        for name, rows, labels in (
            ("cepstra", chords.cepstra, chords.classes),
            ("harmonic", chords.harmonic, chords.classes.reshape(-1, 1)),
        ):
            centre, scale = rows.mean(axis=(0, 1)), rows.std(axis=(0, 1))
            own = [
                ((rows[(labels == index).any(axis=1)] - centre) / scale).reshape(-1, 12)
                for index in range(labels.max() + 1)
            ]
            mixtures = [
                GaussianMixture(10, covariance_type="diag", reg_covar=0.3, random_state=0).fit(one)
                for one in own
            ]
            self._models[name] = (centre, scale, mixtures)

    def logs(self, name: str, chords: Chords) -> Float[np.ndarray, "rows frames classes"]:
        (centre, scale, mixtures), rows = self._models[name], getattr(chords, name)
        return np.stack(
            [one.score_samples(((rows - centre) / scale).reshape(-1, 12)) for one in mixtures], 1
        ).reshape(*rows.shape[:2], -1)


def _chances(
    instruments: Instruments, peers: _Peers, chords: Chords
) -> dict[str, Float[np.ndarray, "mixtures notes classes"]]:
    notes, shape = chords.notes, (*chords.classes.shape, -1)
    heard = Heard.join(list(map(hear, chords.clips, notes.pitch.reshape(chords.classes.shape))))
    present, smooth = notes.present[:, _FRAME], notes.smooth[:, _FRAME]
    paper = partial(frame_evidence, instruments, notes.pitch, notes.levels[:, _FRAME], present)
    ranges = instruments.log_range[:, notes.pitch.round().astype(int)].T
    steady = heard._replace(traits=np.where(np.equal(TRAITS, "attack"), np.nan, heard.traits))
    whole = peers.logs("cepstra", chords)
    harmonic = peers.logs("harmonic", chords)
    in_range = logsumexp(np.log(softmax(ranges, axis=1)).reshape(shape), axis=1)
    logs = {
        "GMM on MFCCs": whole[:, _FRAME],
        "GMM on harmonic MFCCs": harmonic[:, _FRAME],
        "oracle mask": paper(chords.oracle[:, _FRAME]),
        "oracle mask, full marginalisation": paper(chords.oracle[:, _FRAME], bounded=False),
        "all-one mask": paper(present),
        "estimated mask": paper(smooth),
        "estimated mask, full marginalisation": paper(smooth, bounded=False),
        "pitch range alone": ranges,
        "GMM on MFCCs, all frames, pitch prior": whole.mean(axis=1) + in_range,
        "GMM on harmonic MFCCs, all frames, pitch prior": harmonic.mean(axis=1) + ranges,
        "the same with our traits": harmonic.mean(axis=1)
        + ranges
        + trait_evidence(instruments, heard.traits),
        "default without dynamics": np.log(chord_posterior(Chord(instruments), steady).instrument),
        "default without the pitch prior": np.log(
            chord_posterior(Chord(instruments, pitch_prior=False), heard).instrument
        ),
        OURS: np.log(chord_posterior(Chord(instruments), heard).instrument),
    }
    found = {
        name: softmax(one, axis=1).reshape(len(chords.classes), -1, one.shape[1])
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
    instruments: Instruments,
    peers: _Peers,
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
                tests, list(instruments.names), 1, size, generator, noise / noise.std() * 10 ** (-snr_db / 20)
            )
            chances = _chances(instruments, peers, chords)
            for method in ("GMM on MFCCs", "all-one mask", "estimated mask", "oracle mask", OURS):
                yield {
                    "noise": path.stem,
                    "snr_db": snr_db,
                    "method": method,
                    "value": _top(chances[method], chords.classes),
                }
