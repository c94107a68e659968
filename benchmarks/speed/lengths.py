"""Long recordings: whether time, memory and quality hold."""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from audiobayes import tasks
from audiobayes.audio import HRTF, Clip, example
from audiobayes.evaluation import snr
from audiobayes.evaluation.papers import trials
from audiobayes.inference import fit
from audiobayes.models import GTF
from jaxtyping import Float
from scenes import shoebox
from scipy.signal import oaconvolve

from .clock import Rows, alone, peak_mb, timed

RATE = trials.RATE
_INPUTS = {
    "denoise": ("denoise", "Speech in white noise at 5 dB"),
    "inpaint": ("inpaint", "Speech with a gap of 10 ms every 5 s"),
    "separate": ("separate", "Three panned talkers"),
    "room": ("separate", "Three talkers in a room"),
    "localize": ("localize", "Three talkers at KEMAR's ears"),
}


def talk(folder: Path, seconds: int, talker: int = 0) -> Float[np.ndarray, "time"]:
    """A third of the voices, one after another, over and over."""
    voices = [0.05 * voice / voice.std() for voice in trials.voices(folder)[talker::3]]
    return np.resize(np.concatenate(voices), seconds * RATE)


def images(name: str, folder: Path, seconds: int) -> list[Float[np.ndarray, "channels time"]]:
    """Of three talkers, panned for `separate`, in a `room`, or round a head for `localize`."""
    talkers = (Clip(talk(folder, seconds, talker), RATE) for talker in range(3))
    if name == "localize":
        return [HRTF.kemar().place(*pair).samples for pair in zip(talkers, (-50, 10, 45), strict=True)]
    if name == "room":
        filters = shoebox(3, 0.05, 0.19, np.random.default_rng(0), 2)
        return [
            oaconvolve(taps, one.samples[None], axes=1)[:, : len(one)]
            for taps, one in zip(filters, talkers, strict=True)
        ]
    pairs = zip(talkers, np.radians([15, 45, 75]), strict=True)
    return [np.outer([np.cos(angle), np.sin(angle)], one.samples) for one, angle in pairs]


def _case(name: str, folder: Path, seconds: int) -> tuple[Callable[[], Any], Callable[[Any], float]]:
    """A task's call, and the SNR of its result."""
    generator, clean = np.random.default_rng(0), Clip(talk(folder, seconds), RATE)
    if name == "denoise":
        noisy, _ = trials.add_noise(clean, 5, generator)
        return lambda: tasks.denoise(noisy), lambda found: snr(clean, found)
    if name == "inpaint":
        holed = clean.with_gaps([(at, at + 0.01) for at in np.arange(2.0, seconds, 5)])
        return lambda: tasks.inpaint(holed), lambda found: snr(clean, found, ~holed.mask)

    def score(found: Any) -> float:
        """Under one matching of sources to talkers for the whole recording."""
        table = np.array(
            [[snr(truth, one.mean) for one in found.images] for truth in images(name, folder, seconds)]
        )
        return max(table[range(3), order].mean() for order in itertools.permutations(range(3)))

    mix = Clip(sum(images(name, folder, seconds)), RATE)
    return lambda: getattr(tasks, _INPUTS[name][0])(mix, sources=3), score


def _long(name: str, folder: Path) -> dict[str, Any]:
    call, score = _case(name, folder, 30)
    short = score(call())
    call, score = _case(name, folder, 600)
    seconds, found = timed(call)
    return {
        "Task": f"`{_INPUTS[name][0]}`",
        "Input": _INPUTS[name][1],
        "Of real time": seconds / 600,
        "Peak memory (MB)": peak_mb(),
        "SNR (dB)": f"{score(found):.1f}",
        "SNR of the first 30 s, taken alone (dB)": f"{short:.1f}",
    }


def ten_minutes(folder: Path) -> Rows:
    return [alone(_long, name, folder) for name in _INPUTS]


def many_fits(_: Path) -> Rows:
    """Each clip has a length of its own, so the caches of compiled code fill and then turn over."""
    speech, rows = example("speech"), []
    for count in range(1, 101):
        fit(GTF(3), Clip(speech.samples[8000 : 12000 + 7 * count], RATE), "map", progress=False)
        if count in (1, 25, 50, 75, 100):
            rows.append({"Fits": count, "Peak memory (MB)": peak_mb()})
    return rows
