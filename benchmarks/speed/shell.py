"""The wait at a shell, imports and compilation included."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from audiobayes.audio import Clip, example, save

from .clock import Rows


def command(folder: str, *arguments: str) -> tuple[float, list[tuple[float, str]]]:
    """The seconds that a command takes, and when it printed each line. Compiled code is kept in the folder."""
    line, began = [sys.executable, "-m", "audiobayes.cli", *arguments], time.perf_counter()
    settings = os.environ | {"AUDIOBAYES_CACHE": f"{folder}/cache"}
    with subprocess.Popen(
        line, cwd=folder, env=settings, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as running:
        printed = [(time.perf_counter() - began, text) for text in running.stdout or ()]
    if running.returncode:
        raise RuntimeError("".join(text for _, text in printed))
    return time.perf_counter() - began, printed


def shell(_: Path) -> Rows:
    seconds = {}
    with tempfile.TemporaryDirectory() as folder:
        seconds["`audiobayes --help`"] = command(folder, "--help")[0]
        for label, name in {"A first": "speech", "A second": "speech_male"}.items():
            clean = example(name).cut(0, 2.5)
            noise = np.random.default_rng(0).normal(0, clean.samples.std() / 2, len(clean))
            save(f"{folder}/in.wav", Clip(clean.samples + noise, clean.rate))
            seconds[f"{label} `denoise` of 2.5 s"] = command(folder, "denoise", "in.wav", "-o", "out.wav")[0]
    with tempfile.TemporaryDirectory() as folder:
        whole, printed = command(folder, "demo")
    seconds["`audiobayes demo`, to its first result"] = next(at for at, text in printed if "SNR" in text)
    seconds["`audiobayes demo`, to its end"] = whole
    return [{"Command": name, "Seconds": one} for name, one in seconds.items()]
