"""Talkers in simulated rooms."""

from typing import NamedTuple

import numpy as np
from audiobayes.audio import Clip
from audiobayes.evaluation.papers import trials
from scipy.signal import fftconvolve

RATE = trials.RATE


class Scene(NamedTuple):
    """`dry` is None if only the images are known."""

    name: str
    images: np.ndarray
    dry: np.ndarray | None

    @property
    def clip(self) -> Clip:
        return Clip(self.images.sum(axis=0), RATE)


def shoebox(
    talkers: int, spacing: float, decay: float, generator: np.random.Generator, microphones: int = 2
) -> np.ndarray:
    """A random room's responses. Talkers are 0.8 to 1.3 m from a row of microphones, and 25 degrees or more apart."""
    import pyroomacoustics as pra

    size = np.array([4.5, 3.8, 2.5]) + generator.uniform(-0.3, 0.5, 3) * [1, 1, 0.3]
    absorption, order = pra.inverse_sabine(decay, size)
    room = pra.ShoeBox(size, RATE, materials=pra.Material(absorption), max_order=order)
    centre = size * [0.5, 0.4, 0.55] + generator.uniform(-0.2, 0.2, 3)
    room.add_microphone_array(
        centre[:, None] + np.outer([spacing, 0, 0], np.arange(microphones) - (microphones - 1) / 2)
    )
    angles = np.zeros(talkers)
    while np.diff(angles).min(initial=90) < 25:
        angles = np.sort(generator.uniform(-65, 65, talkers))
    for angle in np.radians(angles):
        room.add_source(centre + generator.uniform(0.8, 1.3) * np.array([np.sin(angle), np.cos(angle), 0]))
    room.compute_rir()
    taps = max(len(one) for channel in room.rir for one in channel)
    return np.array(
        [[np.pad(one, (0, taps - len(one))) for one in channel] for channel in room.rir]
    ).swapaxes(0, 1)


def simulated(
    voices: list[np.ndarray],
    talkers: int,
    spacing: float,
    decay: float,
    seed: int,
    seconds: float = 10.0,
    microphones: int = 2,
) -> Scene:
    generator = np.random.default_rng(seed)
    filters = shoebox(talkers, spacing, decay, generator, microphones)
    picks = generator.choice(len(voices), talkers, replace=False)
    dry = np.array([trials.stretch(voices[pick], seconds, generator) for pick in picks])
    images = fftconvolve(filters, dry[:, None], axes=2)[..., : dry.shape[1]]
    return Scene(f"{talkers} talkers, {spacing:g} m, {decay:g} s", images, dry)
