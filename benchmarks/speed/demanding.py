"""The inputs on which the tasks are slowest: high rates, many channels and heavy clipping."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from audiobayes.audio import Clip, load
from audiobayes.evaluation import snr
from audiobayes.evaluation.papers import trials
from audiobayes.tasks import denoise, repair, separate
from scenes import simulated

from .clock import Rows, alone, timed

_SECONDS = 3
CASES = (
    ("denoise", 96_000),
    ("denoise", 384_000),
    ("clicks", 96_000),
    ("clicks", 384_000),
    ("clipping", 16_000),
    ("six microphones", 16_000),
)


def case(name: str, rate: int, folder: Path, seed: int) -> tuple[Callable[[], Any], Callable[[Any], float]]:
    """A task's call, and the SNR of its result."""
    generator = np.random.default_rng(seed)
    if name == "six microphones":
        mix = simulated(trials.voices(folder), 3, 0.05, 0.19, seed, _SECONDS, 6)

        def score(found: Any) -> float:
            return float(np.mean([max(snr(truth, one.mean) for one in found.images) for truth in mix.images]))

        return lambda: separate(mix.clip, sources=3), score
    voice = load(folder / "speech" / ("m_p287", "f_p228")[seed] / "02.flac", rate=rate).cut(0, _SECONDS)
    if name == "denoise":
        damaged = trials.add_noise(voice, 5, generator)[0]
    elif name == "clipping":
        damaged = trials.clipped(voice, np.quantile(np.abs(voice.samples), 0.8))
    else:
        voice = Clip(voice.samples + generator.normal(0, voice.samples.std() / 300, len(voice)), rate)
        damaged = trials.add_clicks(voice, 8, 10, "noise", generator)
    return lambda: (denoise if name == "denoise" else repair)(damaged), lambda found: snr(voice, found)


def measure(name: str, rate: int, folder: Path) -> dict[str, Any]:
    """Timed on a second recording, once a first has compiled."""
    first = timed(case(name, rate, folder, 0)[0])[0]
    call, score = case(name, rate, folder, 1)
    seconds, found = timed(call)
    job = {
        "denoise": "`denoise`, in white noise at 5 dB",
        "clicks": "`repair`, of 8 clicks a second",
        "clipping": "`repair`, with a fifth of the samples clipped",
        "six microphones": "`separate`, of three talkers at six microphones",
    }[name]
    return {
        "Job": job,
        "Rate (kHz)": rate // 1000,
        "Of real time": seconds / _SECONDS,
        "Compiling (s)": f"{max(0.0, first - seconds):.1f}",
        "SNR (dB)": f"{score(found):.1f}",
    }


def demanding(folder: Path) -> Rows:
    return [alone(measure, *one, folder) for one in CASES]
