"""The default `denoise` and `inpaint` beside the classic methods, on speakers that they were not tuned on.

python benchmarks/restoration.py DATA_DIR [--only white real gaps music]
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import running
from audiobayes.audio import Clip, load
from audiobayes.audio.clip import runs
from audiobayes.evaluation import coverage, pesq, snr, stoi
from audiobayes.evaluation.measures import baselines
from audiobayes.evaluation.papers import trials
from audiobayes.evaluation.papers.reproduce_sqam import JANSSEN
from audiobayes.inference import Signal
from audiobayes.tasks import denoise, inpaint

FOR_MUSIC = JANSSEN["Janssen, tuned on other music"]


def show(rows: list[dict], by: list[str]) -> None:
    table = pd.DataFrame(rows).groupby(by, sort=False).mean(numeric_only=True)
    print(table.to_string(float_format="{:.3f}".format, na_rep=""), end="\n\n", flush=True)


def scores(clean: Clip, estimate: Clip | Signal, speech: bool = True) -> dict[str, float]:
    found = {"SNR": snr(clean, estimate)}
    if speech:
        found |= {"PESQ": pesq(clean, estimate), "STOI": stoi(clean, estimate)}
    return found | ({"coverage": coverage(clean, estimate)} if isinstance(estimate, Signal) else {})


def gap_rows(clean: Clip, holed: Clip, **settings: float) -> list[dict]:
    ours, theirs = inpaint(holed), baselines.janssen(holed, **settings)
    inside = np.abs(clean.samples - ours.mean) < ours.interval(0.9)[1] - ours.mean
    return [
        {
            "Janssen": snr(clean.samples[a:b], theirs.samples[a:b]),
            "ours": snr(clean.samples[a:b], ours.mean[a:b]),
            "coverage": inside[a:b].mean(),
            "lead, pooled by clip": snr(clean, ours, ~holed.mask) - snr(clean, theirs, ~holed.mask),
        }
        for a, b in runs(~holed.mask)
    ]


def white(speakers: list[trials.Speaker], folder: Path, generator: np.random.Generator) -> None:
    rows = []
    for level in (0, 5, 10):
        for clean in (clip for speaker in speakers for clip in speaker.tests):
            noisy, sd = trials.add_noise(clean, level, generator)
            estimates = {
                "input": noisy,
                "log-MMSE": baselines.log_mmse(noisy, sd),
                "block thresholding": baselines.block_thresholding(noisy, sd),
                "ours": denoise(noisy, noise_sd=sd),
            }
            rows += [{"dB": level, "method": name, **scores(clean, one)} for name, one in estimates.items()]
    show(rows, ["dB", "method"])


def real(
    speakers: list[trials.Speaker],
    folder: Path,
    generator: np.random.Generator,
    names: tuple = ("rain", "city", "restaurant"),
) -> None:
    from noisereduce import reduce_noise

    rows = []
    for name in names:
        noise = load(folder / "noise" / f"{name}.flac", rate=trials.RATE)
        for clean in (clip for speaker in speakers for clip in speaker.tests):
            noisy, _ = trials.add_noise(clean, 5, generator, noise)
            estimates = {
                "input": noisy,
                "noisereduce": Clip(reduce_noise(noisy.samples.copy(), noisy.rate), noisy.rate),
                "noisereduce, stationary": Clip(
                    reduce_noise(noisy.samples.copy(), noisy.rate, stationary=True), noisy.rate
                ),
                "ours": denoise(noisy),
            }
            rows += [
                {"noise": name, "method": method, **scores(clean, one)} for method, one in estimates.items()
            ]
    show(rows, ["noise", "method"])


def gaps(speakers: list[trials.Speaker], folder: Path, generator: np.random.Generator) -> None:
    rows = [
        {"ms": length, "speaker": speaker.name, **row}
        for length in (5, 10, 20)
        for speaker in speakers
        for clean in speaker.tests
        for row in gap_rows(clean, trials.add_gaps(clean, length, 4, generator))
    ]
    show(rows, ["ms"])
    show(rows, ["speaker"])
    lead = np.array([row["ours"] - row["Janssen"] for row in rows])
    print(f"{lead.mean():.2f} ± {lead.std() / len(lead) ** 0.5:.2f} dB over {len(lead)} gaps\n")


def music(speakers: list[trials.Speaker], folder: Path, generator: np.random.Generator) -> None:
    rows, filled = [], []
    for path in sorted((folder / "music").glob("*.flac")):
        clean = trials.middle(load(path, rate=trials.RATE), 3.0)
        noisy, sd = trials.add_noise(clean, 5, generator)
        estimates = {
            "log-MMSE": baselines.log_mmse(noisy, sd),
            "ours": denoise(noisy, noise_sd=sd),
            "ours, noise inferred": denoise(noisy),
        }
        rows += [{"method": name, **scores(clean, one, speech=False)} for name, one in estimates.items()]
        filled += [
            {"ms": 10, **row}
            for row in gap_rows(clean, trials.add_gaps(clean, 10, 2, generator), **FOR_MUSIC)
        ]
    show(rows, ["method"])
    show(filled, ["ms"])


def on_speakers(part: Callable[..., None], folder: Path) -> None:
    part(trials.speakers(folder, tests=2), folder, np.random.default_rng(0))


if __name__ == "__main__":
    running.run(__doc__, {part.__name__: partial(on_speakers, part) for part in (white, real, gaps, music)})
