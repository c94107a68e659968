"""Random three-second mixtures of a wanted sound and noise."""

from typing import NamedTuple

import numpy as np
from audiobayes.models.features.surroundings import BINS, FRAMES
from jaxtyping import Complex, Float
from numpy.random import Generator
from sounds import RATE, Reel, log_uniform

HZ = np.linspace(0, RATE / 2, BINS, dtype=np.float32)
_PITCH = np.log1p(HZ / 60) / np.log1p(HZ[-1] / 60)
Spectrogram = Complex[np.ndarray, "frames frequency"]


class Mixture(NamedTuple):
    wanted: Spectrogram
    noise: Spectrogram
    sample: Float[np.ndarray, "frequency"] | None  # the spectrum of a sample of the noise
    known: bool  # whether the noise is white, and `sample` its true variance
    speech: float  # the probability that this was meant for speech: a half if it is all background
    separable: bool  # false if the foreground is a sound that would be noise beside speech


class Mixer:
    def __init__(self, reels: dict[str, Reel], random: Generator) -> None:
        self.reels, self.random = reels, random

    def __call__(self) -> Mixture:
        random = self.random
        kind = random.choice(["speech", "music", "events", "nothing"], p=[0.76, 0.19, 0.03, 0.02])
        wanted, known = self.foreground(kind), random.random() < 0.06
        snr_db = random.uniform(-6, 22) if random.random() < 0.87 else random.uniform(22, 60)
        parts = [self.cut("white", 2)] if known else self.noises(kind != "nothing")
        if not known and random.random() < 0.45:
            parts.append(self.rumble(2) * self.level(-25, 12))
        scale = np.float32(10 ** (-snr_db / 20))
        noise, before = np.split(scale * sum(parts), 2)
        sample = np.full(BINS, scale**2) if known else None
        if not known and random.random() < 0.2:
            # Some samples show only a part of the noise, and some are of a fade.
            before = scale * parts[-1][FRAMES:] if random.random() < 0.2 else before
            sample = np.mean(np.abs(before[-random.integers(8, 100) :]) ** 2, axis=0)
            sample = np.convolve(np.pad(sample, 1, "edge"), np.ones(3) / 3, "valid")
            sample *= self.level(-25, 0) ** 2 if random.random() < 0.1 else 1
        if known and random.random() < 0.4:
            wanted = wanted + (self.rumble(1) if random.random() < 0.5 else self.cut("whine")) * self.level(
                -25, 0
            )
        if random.random() < 0.12:
            band = self.passband()
            wanted, cut = wanted * band, not known and random.random() < 0.6
            noise, sample = (
                noise * (band if cut else 1),
                sample * band**2 if cut and sample is not None else sample,
            )
        if random.random() < 0.1:  # a short clip, repeated as the model repeats it
            wanted, noise = (
                np.resize(one[:count], one.shape)
                for count in [random.integers(40, FRAMES)]
                for one in (wanted, noise)
            )
        return Mixture(
            wanted, noise, sample, known, {"speech": 1, "nothing": 0.5}.get(kind, 0), kind != "events"
        )

    def foreground(self, kind: str) -> Spectrogram:
        if kind == "nothing":
            return np.zeros((FRAMES, BINS), np.complex64)
        sound, chance = self.coloured(self.cut(kind), 3), self.random.random()
        if kind == "speech" and chance < 0.06:
            sound = sound + self.cut("speech" if chance < 0.03 else "music") * self.level(-8, 0)
        return sound

    def noises(self, events: bool) -> list[Spectrogram]:
        """A bed that never stops, and up to two more. Each lasts twice as long as the mixture."""
        random = self.random
        names = random.choice(
            ["babble", "events", "clatter", "whine", "white"], 2, p=[0.3, 0.33, 0.15, 0.07, 0.15]
        )
        names = names[: random.choice(3, p=[0.2, 0.55, 0.25])] if events else names[names == "babble"]
        bed = self.cut("white", 2)
        bed = bed if random.random() < 0.12 else self.coloured(bed, 7, random.uniform(-45, 8))
        parts = [
            self.swelling(bed, random.choice([0, 0, 1.5, 4])) * (self.level(-30, 0) if len(names) else 1)
        ]
        for index, name in enumerate(names):
            part = self.coloured(self.cut(name, 2), 5, random.uniform(-35, 10) if name == "white" else 0)
            part = self.swelling(part, 8) if name == "white" else part
            parts.append(part * self.level(-12 * index, 0) * (0.7 if name == "babble" else 1))
        return parts

    def cut(self, name: str, times: int = 1) -> Spectrogram:
        reel = self.reels[name]
        start = self.random.integers(len(reel) - times * FRAMES)
        return reel[start : start + times * FRAMES]

    def level(self, lowest_db: float, highest_db: float) -> np.float32:
        return np.float32(10 ** (self.random.uniform(lowest_db, highest_db) / 20))

    def coloured(self, sound: Spectrogram, sd_db: float, tilt_db: float = 0.0) -> Spectrogram:
        """Through a random equaliser, at the same power."""
        knots = self.random.normal(0, sd_db, round(log_uniform(self.random, 3, 4 * sd_db)))
        gain = 10 ** ((np.interp(_PITCH, np.linspace(0, 1, len(knots)), knots) + tilt_db * _PITCH) / 20)
        power = np.mean(np.abs(sound[::4]) ** 2, axis=0) + 1e-12
        return sound * (gain * np.sqrt(power.sum() / (power @ gain**2))).astype(np.float32)

    def swelling(self, sound: Spectrogram, sd_db: float) -> Spectrogram:
        """With a level that wanders, partly alike at all frequencies."""
        if not sd_db:
            return sound
        count = round(log_uniform(self.random, 3, 80))
        knots = self.random.normal(0, sd_db / 8.7, (count, 4)) * [1, 0.4, 0.3, 0.3]
        paths = np.stack(
            [np.interp(np.linspace(0, count - 1, len(sound)), np.arange(count), one) for one in knots.T]
        )
        gain = np.exp((paths.T @ np.cos(np.pi * np.arange(4)[:, None] * _PITCH)).astype(np.float32))
        return sound * (gain / np.sqrt(np.mean(gain**2)))

    def rumble(self, times: int) -> Spectrogram:
        return self.swelling(self.cut("rumble", times), self.random.choice([0, 2, 5]))

    def passband(self) -> Float[np.ndarray, "frequency"]:
        low, high = self.random.choice([1, 1, 120, 300]), self.random.choice([3400, 3900, 5400, 7000])
        return (1 / (1 + (low / (HZ + 1)) ** 6) / (1 + (HZ / high) ** 60.0) * (1.1 * high > HZ)).astype(
            np.float32
        )
