"""Test mixtures of three sources. A data folder holds `speech/<speaker>/`, and perhaps `music/` and `rir/`."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.signal
from jaxtyping import Float

from ...audio import Clip, load
from ...audio.files import audio_files
from . import trials
from .trials import RATE

TUNING_MUSIC = ("saxophone", "guitar_muldjord", "percussion", "tabla", "voice_female", "cello_double_stops")
"""Defaults were tuned on these and on `trials.TRAINING_SPEAKERS`, so results are reported on others."""


class Mix(NamedTuple):
    """`mixing` is the keyword that tells `separate` the truth: `pan` or `filters`."""

    content: str
    sources: Float[np.ndarray, "sources time"]
    images: Float[np.ndarray, "sources 2 time"]
    mixing: dict[str, Any]

    @staticmethod
    def of(content: str, sources: Float[np.ndarray, "sources time"], mixing: dict[str, Any]) -> "Mix":
        if "pan" in mixing:
            gains = np.stack([wave(np.radians(mixing["pan"])) for wave in (np.cos, np.sin)], axis=1)
            return Mix(content, sources, gains[..., None] * sources[:, None], mixing)
        images = scipy.signal.fftconvolve(mixing["filters"], sources[:, None], axes=2)
        return Mix(content, sources, images[..., : sources.shape[1]], mixing)

    @property
    def clip(self) -> Clip:
        return Clip(self.images.sum(axis=0), RATE)

    @property
    def kind(self) -> str:
        return "panned" if "pan" in self.mixing else "convolutive"


def mixtures(folder: Path | None, count: int, seconds: float, seed: int) -> list[Mix]:
    """`count` panned mixtures, then as many convolutive ones of the same sources. Speech and music alternate."""
    pools = {"speech": trials.voices(folder)}
    if folder is not None and (folder / "music").is_dir():
        files = [path for path in audio_files(folder / "music") if path.stem not in TUNING_MUSIC]
        pools |= (
            {"music": [load(path, rate=RATE, mono=True).samples for path in files]} if len(files) > 2 else {}
        )
    generator, panned, convolutive = np.random.default_rng(seed), [], []
    rooms = _rooms(folder, generator)
    for index in range(count):
        content = list(pools)[index % len(pools)]
        picks = generator.choice(len(pools[content]), 3, replace=len(pools[content]) < 3)
        sources = np.array([trials.stretch(pools[content][pick], seconds, generator) for pick in picks])
        pan = np.array([15.0, 45.0, 75.0]) + generator.uniform(-10, 10, 3)
        panned.append(Mix.of(content, sources, {"pan": tuple(pan)}))
        filters = rooms[np.sort(generator.choice(len(rooms), 3, replace=False))]
        convolutive.append(Mix.of(content, sources, {"filters": filters}))
    return panned + convolutive


def _rooms(folder: Path | None, generator: np.random.Generator) -> Float[np.ndarray, "positions 2 taps"]:
    """Measured responses, or else direct sound and decaying noise with a reverberation time of 250 ms."""
    if folder is not None and (folder / "rir").is_dir() and len(files := audio_files(folder / "rir")) > 2:
        clips = [load(path, rate=RATE) for path in files]
        rooms = np.array([clip.samples[:2, : min(map(len, clips))] for clip in clips])
    else:
        rooms = 0.02 * generator.normal(size=(5, 2, RATE // 4)) * np.geomspace(1, 1e-3, RATE // 4)
        for room, lag in zip(rooms, range(-8, 9, 4), strict=True):
            room[:, :40], room[0, 10], room[1, 10 + lag] = 0, 1 + lag / 20, 1 - lag / 20
    return rooms / np.linalg.norm(rooms, axis=(1, 2), keepdims=True)
