"""Table 1 and figure 1 of Deleforge and Horaud, and the honesty of stated probabilities. See docs/reproduction.md."""

import warnings
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.figure import Figure
from scipy.optimize import linear_sum_assignment

from ...audio import HRTF, Clip, stft
from ...audio.sofa import angles_between, nearest, unit_vectors
from ...models import BinauralMixture, SpicMap
from ...tasks import localize
from ..measures import baselines, clustering
from ..measures.separation_metrics import ratios
from ..plots import basic as plots
from . import trials
from .claims import MESSL, OURS, PAPER_EM, judge
from .experiments import Experiment, Findings

ORACLE = "oracle mask"
SECONDS, SNR_DB = 2.0, 30.0
_OFFICE, _ANECHOIC, _OTHER = "surrey_room_a_brir_16k", "surrey_anechoic_brir_16k", "cipic_003"
_PUBLISHED = pd.DataFrame(
    [
        ("oracle mask", 11.73, 19.23, 9.20, 16.16),
        ("paper's EM, located sources", 5.28, 8.91, 2.44, 3.92),
        ("paper's EM", 5.19, 8.84, 1.72, 2.74),
        ("MESSL-G", 2.83, 5.74, 1.48, 1.47),
        ("mixture", 0.00, 0.45, -3.50, -2.82),
    ],
    columns=["method", "SDR of 2", "SIR of 2", "SDR of 3", "SIR of 3"],
)


class Case(NamedTuple):
    """`head` makes the mixture and `map` explains it. Each is a SOFA file, or None for the bundled head."""

    name: str
    head: Path | None
    map: Path | None
    sources: int
    directions: tuple[tuple[float, float], ...] | None = None  # by default at random, in front


def run(setup: Experiment) -> Findings:
    def file(name: str) -> Path | None:
        path = (setup.data or Path()) / "hrtf" / f"{name}.sofa"
        return path if setup.data is not None and path.is_file() else None

    office, anechoic, other = map(file, (_OFFICE, _ANECHOIC, _OTHER))
    kinds: dict[str, tuple[Path | None, Path | None]] = {"KEMAR": (None, None)} | (
        {"office": (office, office)} if office else {}
    )
    kinds |= {"office, anechoic map": (office, anechoic)} if office and anechoic else {}
    cases = [Case(name, head, map_, count) for name, (head, map_) in kinds.items() for count in (2, 3)]
    cases += [Case("another head", other, None, 2)] if other else []
    repeats, steps = (2, 2) if setup.quick else (100, 6)
    items = [(case, index) for case in cases for index in range(repeats)]
    for step, gap in enumerate(np.geomspace(5, 160, steps)):
        sweeps = {
            "azimuth": ((-90.0, 0.0), (gap - 90, 0.0)),
            "elevation": ((30.0, -40.0), (30.0, gap * 0.7 - 34)),
        }
        items += [
            (Case(name, None, None, 2, pair), step * steps + index)
            for name, pair in sweeps.items()
            for index in range(steps // 2)
        ]
    setup.say(f"Locating the talkers in {len(items)} mixtures")
    found = setup.workers.map(partial(_trial, data=setup.data, seed=setup.seed), items, "mixtures")
    scores = pd.DataFrame([row for rows in found for row in rows])
    swept = scores.case.isin(["azimuth", "elevation"])
    main = scores[~swept]

    table = main.groupby(["case", "sources", "method"], sort=False)[
        ["exact", "within 5", "lateral error", "SDR", "SIR"]
    ].mean()
    table[["SDR, located", "SIR, located"]] = (
        main[main.exact == 1].groupby(["case", "sources", "method"])[["SDR", "SIR"]].mean()
    )
    ours = main[main.method == OURS]
    bands = pd.cut(ours.probability, [0, 0.2, 0.5, 0.8, 0.95, 1 + 1e-9]).rename("stated").astype(str)
    reliability = ours.groupby([ours.case, bands]).agg(
        count=("right", "size"), probability=("probability", "mean"), right=("right", "mean")
    )
    tables = {
        "table_1": table.reset_index(),
        "published": _PUBLISHED,
        "claims": judge(setup.name, scores),
        "reliability": reliability.reset_index(),
    }
    return Findings(tables, {"figure_1": _figure(scores[swept])}, {"scores": scores})


@lru_cache
def _head(path: Path | None) -> tuple[HRTF, SpicMap]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*mirrored")
        head = HRTF.kemar() if path is None else HRTF.load(path).resampled(trials.RATE)
    return head, SpicMap.from_hrtf(head)


_voices = lru_cache(trials.voices)


def _trial(item: tuple[Case, int], data: Path | None, seed: int) -> list[dict[str, Any]]:
    (case, index), voices = item, _voices(data)
    generator = np.random.default_rng([seed, index, case.sources])
    head, spic = _head(case.head)[0], _head(case.map)[1]
    frontal = np.flatnonzero(unit_vectors(head.directions)[:, 0] > -1e-6)
    places = (
        nearest(head.directions, case.directions)
        if case.directions
        else generator.choice(frontal, case.sources, False)
    )
    truth = head.directions[places]
    speakers = generator.choice(len(voices), case.sources, len(voices) < case.sources)
    talkers = [Clip(trials.stretch(voices[one], SECONDS, generator), trials.RATE) for one in speakers]
    images = np.array(
        [head.place(talker, *direction).samples for talker, direction in zip(talkers, truth, strict=True)]
    )
    clean = images.sum(axis=0)
    mixture, silence = (
        Clip(part + generator.normal(0, clean.std() * 10 ** (-SNR_DB / 20), clean.shape), trials.RATE)
        for part in (clean, 0)
    )

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The map fits")
        ours = localize(mixture, case.sources, hrtf=spic, seed=seed, progress=False)
        found = {OURS: ours}
        if case.head == case.map:  # the paper searches the frontal half, and has a recording of silence
            model = BinauralMixture.preset("paper", sources=case.sources, map=_frontal(case.map))
            found[PAPER_EM] = localize(mixture, model=model, silence=silence, seed=seed, progress=False)
    transform, estimates, located = stft(mixture, 1024, 128), {}, {}

    for name, one in found.items():
        directions = np.stack([one.azimuth, one.elevation], axis=1)
        errors = angles_between(truth, directions)
        order = linear_sum_assignment(np.sqrt(errors))[1]
        estimates[name] = (
            [one.images[at].clip for at in order]
            if name == OURS
            else clustering.masked(transform, one.binary_masks[order])
        )
        error = errors[range(case.sources), order]
        located[name] = {
            "exact": error < 0.1,
            "within 5": error < 5.1,
            "lateral error": np.abs(_lateral(truth) - _lateral(directions[order])),
            "probability": one.probability[order],
            "right": error < angles_between(truth, spic.directions).min(axis=1) + 0.1,
        }
    spectra = np.array([stft(Clip(image, trials.RATE), 1024, 128).values for image in images])
    estimates[ORACLE] = clustering.masked(
        transform,
        np.sum(abs(spectra) ** 2, axis=1) >= np.sum(abs(spectra.sum(axis=0) - spectra) ** 2, axis=1),
    )
    peers: dict[str, Any] = {"DUET": baselines.duet, MESSL: baselines.messl}
    for name, method in (peers | {f"{MESSL}, binary masks": partial(baselines.messl, binary=True)}).items():
        parts = method(mixture, case.sources)
        distance = [[np.sum((image - one.samples) ** 2) for one in parts] for image in images]
        estimates[name] = [parts[at] for at in linear_sum_assignment(distance)[1]]
    estimates["mixture"] = [mixture] * case.sources
    labels = {
        "case": case.name,
        "sources": case.sources,
        "mixture": index,
        "apart": angles_between(truth, truth)[0, 1],
    }
    if case.name == "elevation":
        labels["apart"] = np.ptp(truth[:, 1])
    return [
        labels
        | {"method": name, "SDR": sdr[at], "SIR": sir[at]}
        | {key: float(value[at]) for key, value in located.get(name, {}).items()}
        for name, sdr, sir in zip(estimates, *ratios(list(images), list(estimates.values())), strict=True)
        for at in range(case.sources)
    ]


@lru_cache
def _frontal(path: Path | None) -> SpicMap:
    spic = _head(path)[1]
    return spic.select(unit_vectors(spic.directions)[:, 0] > -1e-6)


def _lateral(directions: Float[np.ndarray, "sources 2"]) -> Float[np.ndarray, "sources"]:
    """Degrees to the left of the plane between the ears."""
    return np.degrees(np.arcsin(unit_vectors(directions)[:, 1]))


def _figure(scores: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    for ax, (name, rows) in zip(figure.subplots(1, 2, sharey=True), scores.groupby("case"), strict=True):
        for method, curve in (
            rows.pivot_table("SIR", rows.apart.round(), "method", sort=False).sort_index().items()
        ):
            ax.plot(curve, "o-", label=method)
        plots.axes(ax).set(xlabel=f"Separation in {name} (degrees)", ylabel="SIR (dB)")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    return figure
