"""Each task's default: real-time factor, peak memory, compile time, and time against a peer.

python benchmarks/tasks.py DATA_DIR [--only speed long start]
"""

import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import running
from audiobayes import tasks
from audiobayes.audio import HRTF, Clip, example, resample, save, stft
from audiobayes.evaluation import snr
from audiobayes.evaluation.measures import baselines
from audiobayes.evaluation.papers import trials
from audiobayes.evaluation.papers.mixtures import mixtures
from audiobayes.models import Deformation, SpicMap
from audiobayes.models.features.log_spectrogram import log_spectrogram

RATE = trials.RATE
NAMES = (
    "denoise",
    "inpaint",
    "repair",
    "separate",
    "localize",
    "localize, Gibbs",
    "localize, 5400",
    "one layer",
    "decompose",
    "recognize",
)


def case(name: str, folder: Path, seed: int) -> tuple[float, Callable[[], Any], str, Callable[[], Any]]:
    """Seconds of audio, our call, and a peer with its call."""
    generator, voices = np.random.default_rng(seed), trials.voices(folder)
    speech = Clip(trials.stretch(voices[seed], 10, generator), RATE)
    if name == "denoise":
        noisy, sd = trials.add_noise(speech, 5, generator)
        return 10, lambda: tasks.denoise(noisy), "log-MMSE", lambda: baselines.log_mmse(noisy, sd)
    if name == "inpaint":
        holed = trials.add_gaps(speech, 10, 4, generator)
        return 10, lambda: tasks.inpaint(holed), "Janssen", lambda: baselines.janssen(holed)
    if name == "repair":
        fine = resample(speech, 44100)
        clicked = trials.add_clicks(fine, 8, 10, "noise", generator)
        told = Clip(clicked.samples, 44100, clicked.samples == fine.samples)
        return 10, lambda: tasks.repair(clicked), "Janssen, told the places", lambda: baselines.janssen(told)
    if name == "separate":
        from pyroomacoustics.bss import fastmnmf2

        mix = mixtures(folder, 1, 10, seed)[0].clip
        spectra = stft(mix, 1024, 512, "sine").values.T
        return 10, lambda: tasks.separate(mix, sources=3), "FastMNMF2", lambda: fastmnmf2(spectra, 3, 30)
    if name.startswith("localize"):
        talkers = [Clip(trials.stretch(voice, 2, generator), RATE) for voice in voices[:3]]
        mix = Clip(
            sum(HRTF.kemar().place(one, at).samples for one, at in zip(talkers, (-50, 10, 45), strict=True)),
            RATE,
        )
        spic = SpicMap.kemar()
        if "5400" in name:  # copies of the head's directions, a little apart
            spic = spic.select(np.arange(5400) % 710)
            spic = replace(
                spic, level=spic.level + generator.normal(0, 0.1, spic.level.shape).astype(np.float32)
            )
        method = "gibbs" if "Gibbs" in name else None
        return (
            2,
            lambda: tasks.localize(mix, 3, hrtf=spic, method=method),
            "DUET",
            lambda: baselines.duet(mix, 3),
        )
    if name == "recognize":
        from sklearn.mixture import GaussianMixture

        chord = Clip(sum(example(one).samples for one in ("cello", "piano", "clarinet", "flute")), 22050)
        peer = GaussianMixture(10, covariance_type="diag").fit(generator.normal(size=(200, 20)))

        def ours() -> list:
            return [tasks.recognize(chord, [48, 64, 67, 81]) for _ in range(250)]

        def theirs() -> list:
            from audiobayes.inference import mfcc

            return [
                [peer.score(rows) for _ in range(10)] for rows in (mfcc(chord).mean.T for _ in range(250))
            ]

        return 375, ours, "GMM on MFCCs", theirs
    short, model = speech.cut(0, 8), Deformation() if name == "one layer" else None
    return (
        8,
        lambda: tasks.decompose(short, model=model),
        "true envelope",
        lambda: baselines.true_envelope(log_spectrogram(short).level, 40),
    )


def seconds(function: Callable[[], Any]) -> float:
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def peak_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measure(name: str, folder: Path) -> dict[str, Any]:
    """Timed on a second recording, once a first has compiled."""
    warnings.filterwarnings("ignore", ".* by gibbs")
    first = seconds(case(name, folder, 0)[1])
    duration, ours, peer, theirs = case(name, folder, 1)
    taken = seconds(ours)
    row = {
        "task": name,
        "seconds": taken,
        "of real time": taken / duration,
        "MB": peak_mb(),
        "compiling": first - taken,
    }
    return row | {"peer": peer, "times the peer's": taken / seconds(theirs)}


def alone(function: Callable[..., Any], *arguments: Any) -> Any:
    """In a new process, so that memory and compilation are its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def speed(folder: Path) -> None:
    print(
        pd.DataFrame([alone(measure, name, folder) for name in NAMES]).to_string(
            index=False, float_format="{:.3g}".format
        )
    )


def ten_minutes(folder: Path) -> str:
    clean = np.resize(
        np.concatenate([0.05 * voice / voice.std() for voice in trials.voices(folder)]), 600 * RATE
    )
    noisy, sd = trials.add_noise(Clip(clean, RATE), 5, np.random.default_rng(0))
    tasks.denoise(noisy.cut(0, 5), noise_sd=sd)
    minute, began = seconds(lambda: tasks.denoise(noisy.cut(0, 60), noise_sd=sd)), time.perf_counter()
    whole = tasks.denoise(noisy, noise_sd=sd)
    ratio, peak = (time.perf_counter() - began) / 10 / minute, peak_mb()
    starts = range(0, 600, 20)
    short = np.concatenate([tasks.denoise(noisy.cut(at, at + 4), noise_sd=sd).mean for at in starts])
    where = np.arange(len(clean)) // RATE % 20 < 4
    return (
        f"Ten minutes: {peak:.0f} MB, {ratio:.2f} times a minute's cost a second ({minute / 60:.3f} s), "
        f"SNR {snr(clean, whole, where):.2f} dB against {snr(clean[where], short):.2f} in clips of 4 s"
    )


def long(folder: Path) -> None:
    print(alone(ten_minutes, folder))


def start(folder: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:

        def command(*arguments: str) -> float:
            line, cache = (
                [sys.executable, "-m", "audiobayes.cli", *arguments],
                {"AUDIOBAYES_CACHE": f"{scratch}/cache"},
            )
            return seconds(
                lambda: subprocess.run(
                    line, check=True, capture_output=True, cwd=scratch, env=os.environ | cache
                )
            )

        times = []
        for index, voice in enumerate(trials.voices(folder)[:2]):
            generator = np.random.default_rng(index)
            save(
                f"{scratch}/in.wav",
                trials.add_noise(Clip(trials.stretch(voice, 3 - index / 10, generator), RATE), 5, generator)[
                    0
                ],
            )
            times.append(command("denoise", "in.wav", "-o", "out.wav"))
        print(
            f"--help {command('--help'):.2f} s; denoise of 3 s {times[0]:.1f} s, and of another clip {times[1]:.1f} s"
        )


if __name__ == "__main__":
    running.run(__doc__, {"speed": speed, "long": long, "start": start})
