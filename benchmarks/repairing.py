"""`repair` on damaged speech that it was not tuned on, and on recordings that need nothing done.

python benchmarks/repairing.py DATA_DIR [--only clicks clipping dropouts overloads buffers ticks undamaged]
"""

from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import running
from audiobayes.audio import Clip, load
from audiobayes.evaluation import baselines, coverage, snr
from audiobayes.evaluation.measures import damage
from audiobayes.evaluation.papers import trials
from audiobayes.tasks import inpaint, repair
from restoration import show
from scipy.interpolate import CubicSpline


def _voices(folder: Path, tests: int = 1) -> list[Clip]:
    return [clip for speaker in trials.speakers(folder, tests) for clip in speaker.tests]


def _gains(clean: Clip, damaged: Clip) -> dict[str, float]:
    """The peers are told which samples are damaged."""
    found, hurt = repair(damaged), clean.samples != damaged.samples
    times = np.arange(len(clean))
    estimates = {
        "spline": CubicSpline(times[~hurt], clean.samples[~hurt])(times),
        "Janssen": baselines.janssen(Clip(damaged.samples, clean.rate, ~hurt)),
        "repair": found,
    }
    gains = {name: snr(clean, one) - snr(clean, damaged) for name, one in estimates.items()}
    rest = {"found": np.mean(found.sd[hurt] > 0), "coverage": coverage(clean, found, where=found.sd > 0)}
    return {"input": snr(clean, damaged)} | gains | rest


def clicks(folder: Path) -> None:
    generator, voices = np.random.default_rng(0), _voices(folder)
    cases = [("noise", 0), *((shape, 10) for shape in ("noise", "step", "ring", "pulse"))]
    rows = [
        {"shape": shape, "dB": level} | _gains(clean, trials.add_clicks(clean, 8, level, shape, generator))
        for shape, level in cases
        for clean in voices
    ]
    show(rows, ["shape", "dB"])


def clipping(folder: Path) -> None:
    rows = [
        {"share": share} | _gains(clean, trials.clipped(clean, np.quantile(np.abs(clean.samples), 1 - share)))
        for share in (0.01, 0.1)
        for clean in _voices(folder, 2)
    ]
    show(rows, ["share"])


def dropouts(folder: Path) -> None:
    generator = np.random.default_rng(0)
    holed = [(clean, trials.add_gaps(clean, 5, 3, generator)) for clean in _voices(folder)]
    show([{"ms": 5} | _gains(clean, Clip(one.samples, one.rate)) for clean, one in holed], ["ms"])


def _mended(clean: Clip, damaged: Clip) -> dict[str, float]:
    found = repair(damaged)
    covered = coverage(clean, found, where=found.sd > 0) if found.sd.any() else np.nan
    return {
        "input": snr(clean, damaged),
        "gain": snr(clean, found) - snr(clean, damaged),
        "coverage": covered,
    }


def overloads(folder: Path) -> None:
    """The two seconds round each voice's peak."""
    generator, rows = np.random.default_rng(0), []
    for voice in _voices(folder):
        start = np.clip(np.abs(voice.samples).argmax() / voice.rate - 1, 0, max(0, voice.duration - 2))
        take = voice.cut(start, min(start + 2, voice.duration))
        rows += [{"how": how} | _mended(*damage.overloaded(take, how, generator)) for how in damage.CLIPPINGS]
    show(rows, ["how"])
    print(pd.DataFrame(rows).groupby("how", sort=False).min().round(2), end="\n\n")


def _excerpts(folder: Path, rate: int) -> list[Clip]:
    return [load(path, rate=rate).cut(1, 2.5) for path in sorted((folder / "sqam").glob("*.flac"))[::2]]


def buffers(folder: Path) -> None:
    """The peer is `inpaint`, told which samples are wrong."""
    generator, rows = np.random.default_rng(0), []
    for clean, how in product(_excerpts(folder, 16000), damage.BUFFERS):
        broken = damage.broken_buffers(clean, how, 4, generator)
        told = inpaint(Clip(broken.samples, clean.rate, broken.samples == clean.samples))
        rows.append({"how": how, "inpaint": snr(clean, told) - snr(clean, broken)} | _mended(clean, broken))
    show(rows, ["how"])


def ticks(folder: Path) -> None:
    generator = np.random.default_rng(0)
    rows = [
        {"order": order} | _mended(clean, damage.ticks(clean, 20, order, generator))
        for clean, order in product(_excerpts(folder, 44100), (2, 4))
    ]
    show(rows, ["order"])


def undamaged(folder: Path) -> None:
    groups = {"speech": _voices(folder, 2)}
    groups |= {
        name: [load(path) for path in sorted((folder / name).glob("*.flac"))] for name in ("music", "sqam")
    }
    waves = product(("sawtooth", "square"), (41.2, 73.4, 185.0), [1.0], (16000, 48000), (True, False))
    groups["synthesisers"] = [damage.synthesised(*one) for one in waves]
    for name, clips in groups.items():
        found = [repair(clip) for clip in clips]
        shares = np.array([np.mean(one.sd > 0) for one in found])
        lowest = min(snr(clip, one) for clip, one in zip(clips, found, strict=True))
        kinds = {fault.kind for one in found for fault in one.faults}
        print(
            f"{name}: {np.sum(shares == 0)} of {len(clips)} untouched. At most {shares.max():.3%} changed "
            f"({clips[shares.argmax()].name}), the lowest SNR is {lowest:.1f} dB, and the kinds are {kinds}.",
            flush=True,
        )


if __name__ == "__main__":
    running.run(
        __doc__,
        {part.__name__: part for part in (clicks, clipping, dropouts, overloads, buffers, ticks, undamaged)},
    )
