"""Grid-search each classic method for SNR on the training speakers, and print its best settings.

python benchmarks/tune_baselines.py DATA_DIR
"""

import sys
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from audiobayes.audio import Clip, load
from audiobayes.audio.clip import runs
from audiobayes.evaluation import snr
from audiobayes.evaluation.measures import baselines
from audiobayes.evaluation.papers import trials

WINDOWS = (32, 48, 64)
DENOISERS = {
    baselines.spectral_subtraction: {"window_ms": WINDOWS, "excess": (3, 4, 5, 6), "floor_db": (-30, -20)},
    baselines.wiener: {"window_ms": WINDOWS, "memory": (0.75, 0.85, 0.92, 0.96)},
    baselines.log_mmse: {"window_ms": WINDOWS, "memory": (0.92, 0.96, 0.98)},
    baselines.block_thresholding: {"window_ms": WINDOWS, "survival": (0.01, 0.03, 0.1, 0.2)},
}
JANSSEN = {"order_ms": (8, 10, 12, 16), "context_ms": (24, 32, 40, 48), "rounds": (3, 10)}
JANSSEN_FOR_MUSIC = {"order_ms": (8, 16, 32, 64), "context_ms": (64, 128, 192, 256), "rounds": (10,)}


def search(name: str, grid: dict[str, tuple], score: Callable[[dict], float]) -> None:
    choices = [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]
    best, settings = max(((score(choice), choice) for choice in choices), key=lambda pair: pair[0])
    print(f"{name}: {best:.2f} dB with {settings}; {score({}):.2f} dB with its defaults", flush=True)


def main() -> None:
    generator = np.random.default_rng(0)
    clips = [
        clip for one in trials.speakers(Path(sys.argv[1]), 2, trials.TRAINING_SPEAKERS) for clip in one.tests
    ]
    noisy = [(clip, *trials.add_noise(clip, level, generator)) for clip in clips[::2] for level in (0, 5, 10)]
    for method, grid in DENOISERS.items():
        search(
            method.__name__,
            grid,
            lambda choice, method=method: np.mean(
                [snr(clean, method(*case, **choice)) for clean, *case in noisy]
            ),
        )
    music = [
        trials.middle(load(path, rate=trials.RATE), 3.0)
        for path in sorted(Path(sys.argv[1]).glob("music/*.flac"))
    ]
    for name, grid, sounds in (("speech", JANSSEN, clips), ("music", JANSSEN_FOR_MUSIC, music)):
        gapped = [
            (clip, trials.add_gaps(clip, length, 3, generator)) for clip in sounds for length in (5, 10, 20)
        ]
        search(f"janssen on {name}", grid, partial(gap_snr, gapped))


def gap_snr(gapped: list[tuple[Clip, Clip]], choice: dict) -> float:
    filled = [
        (clean.samples, baselines.janssen(holed, **choice).samples, runs(~holed.mask))
        for clean, holed in gapped
    ]
    return np.mean([snr(truth[a:b], guess[a:b]) for truth, guess, gaps in filled for a, b in gaps])


if __name__ == "__main__":
    main()
