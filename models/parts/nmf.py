"""The parts that IS-NMF, IS-tNMF and GTF-tNMF share."""

from dataclasses import dataclass, field
from math import log
from typing import Any, ClassVar, Literal

import numpy as np

from ...audio import STFT, Clip, InputError
from ...audio.errors import finite_number, one_of, whole_number
from ..features.frames import Frames, Scene, framed
from ..features.noise_spectrum import known_spectrum, quiet_spectrum
from ..features.recording import Analysed, measure, mono_clip, waveform
from ..trained.dictionary import Dictionary
from . import noise, priors
from .activations import Layer, modulations, squared_exponential, trained_layer
from .base import MonoModel
from .priors import Range

NEPERS = log(10) / 10


@dataclass(frozen=True, repr=False, kw_only=True)
class NMFModel(MonoModel):
    """The settings are described under `ISNMF`."""

    components: int = field(default=16, kw_only=False)
    dictionary: Dictionary | None = None

    trained: ClassVar[dict[str, Any]] = {"dictionary": Dictionary}

    def analyse(
        self,
        clip: Any,
        noise_sd: Any = None,
        noise_spectrum: Any = None,
        rate: Any = None,
        length: Any = None,
    ) -> Scene:
        """The spectrogram of the program's clip, and what is known or guessed of its noise."""
        if isinstance(clip, Analysed) and (frames := clip.features) is not None:
            spectrum = self._noise_spectrum(frames.transform, frames.observed, noise_sd, noise_spectrum)
            return Scene(clip, frames, frames.power, None if spectrum is None else spectrum / frames.level)
        if clip is None:
            empty = waveform(None, rate, length, self.reference_db)
            source, offset, level_db = Clip(np.zeros(len(empty.mask)), empty.rate), 0.0, empty.level_db
        else:
            clip = source = mono_clip(clip, rate)
            offset, level_db = measure(source) if self.reference_db is None else (0.0, self.reference_db)
        transform, observed = framed(
            source, offset, 2 if self.dictionary is None else self.dictionary.overlap
        )
        if not observed.any():
            raise InputError("Every frame of the spectrogram has too many missing samples. Use a GTF model.")
        if clip is None:
            spectrum = known_spectrum(noise_sd, noise_spectrum, transform.frequencies)
        else:
            spectrum = self._noise_spectrum(transform, observed, noise_sd, noise_spectrum)
        level = 10 ** (level_db / 10)
        if spectrum is not None and clip is not None and self.reference_db is None:
            level = max(level - spectrum.mean(), 0.05 * level)
        frames = Frames(transform, observed, offset, level)
        return Scene(
            clip,
            frames,
            None if clip is None else frames.power,
            None if spectrum is None else spectrum / level,
        )

    def _noise_spectrum(
        self, transform: STFT, observed: np.ndarray, sd: Any, given: Any
    ) -> np.ndarray | None:
        spectrum = known_spectrum(sd, given, transform.frequencies)
        if spectrum is None and self.guesses_noise:
            return quiet_spectrum(np.abs(transform.values[:, observed]) ** 2, transform.frequencies)
        return spectrum

    @property
    def guesses_noise(self) -> bool:
        return False

    @property
    def many_modes(self) -> bool:
        """Even among trained atoms, different sets explain a frame alike."""
        return True

    def coordinates(self, estimate: dict[str, np.ndarray], clip: Clip) -> dict[str, np.ndarray]:
        transform = self.analyse(clip).frames.transform
        return super().coordinates(estimate, clip) | {
            "frequency": transform.frequencies,
            "frame": transform.times,
        }

    def checked(self) -> dict[str, Any]:
        if self.dictionary is None:
            return super().checked() | {"components": whole_number("components", self.components)}
        if not isinstance(self.dictionary, Dictionary):
            raise InputError(
                "dictionary must be a Dictionary, from Dictionary.speech, Dictionary.load or training."
            )
        if (self.dictionary.bandwidth_hz is not None) != hasattr(self, "bands"):
            raise InputError(
                f"{type(self).__name__} cannot use {self.dictionary!r}. Train one for this model."
            )
        return super().checked() | {"components": self.dictionary.atoms.shape[1]}


@dataclass(frozen=True, repr=False, kw_only=True)
class TemporalModel(NMFModel):
    """The settings are described under `ISTNMF`."""

    atom_db: Range = (-45.0, 15.0)
    activation_db: Range = (-55.0, 0.0)
    time_constant_s: float = 0.03
    noise: Literal["white", "coloured", "inferred", "steady"] = "white"

    noises: ClassVar[tuple[str, ...]] = ("white", "coloured")

    @property
    def guesses_noise(self) -> bool:
        return self.noise == "coloured"

    def layer(self, scene: Scene) -> Layer:
        """The activations' prior. Its atoms are None unless they were trained."""
        if self.dictionary is not None:
            return trained_layer(self.dictionary, scene.frames, scene.size[1])
        mean, sd = (NEPERS * part for part in priors.moments(self.activation_db))
        rate = scene.frames.frame_rate
        density = squared_exponential(
            modulations(scene.size[1], rate), np.full(self.components, sd), self.time_constant_s
        )
        return Layer(None, np.full(self.components, mean), np.eye(self.components), np.sqrt(density * rate))

    def noise_layer(self, scene: Scene) -> Layer:
        """The prior of coloured noise."""
        hz = scene.frames.transform.frequencies
        spectrum = 10 ** (np.mean(self.noise_db) / 10) if scene.noise is None else scene.noise
        return noise.drifting(np.broadcast_to(spectrum, hz.shape), hz, scene.size[1], scene.frames.frame_rate)

    def checked(self) -> dict[str, Any]:
        one_of("noise", self.noise, self.noises)
        return super().checked() | {
            "atom_db": priors.checked_range("atom_db", self.atom_db),
            "activation_db": priors.checked_range("activation_db", self.activation_db),
            "time_constant_s": finite_number("time_constant_s", self.time_constant_s, above=0),
        }
