"""The parts that IS-NMF, IS-tNMF and GTF-tNMF share."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

import numpy as np

from ...audio import STFT, Clip, InputError
from ..features.frames import Frames, Scene, framed
from ..features.noise_spectrum import known_spectrum, quiet_spectrum
from ..features.recording import Analysed, measure, mono_clip, waveform
from ..trained.dictionary import Dictionary
from .activations import ActivationPrior, independent_prior, trained_prior
from .base import NoisyModel
from .settings import Count, Positive, Range


@dataclass(frozen=True, repr=False, kw_only=True)
class NMFModel(NoisyModel):
    """The settings are described under `ISNMF`."""

    components: Count = field(default=16, kw_only=False)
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
            return super().checked()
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
    time_constant_s: Positive = 0.03
    noise: Literal["white", "coloured"] = "white"

    @property
    def guesses_noise(self) -> bool:
        return self.noise == "coloured"

    def activation_prior(self, scene: Scene) -> ActivationPrior:
        """The activations' prior. Its atoms are None unless they were trained."""
        if self.dictionary is not None:
            return trained_prior(self.dictionary, scene.frames, scene.size[1])
        return independent_prior(self.components, self.activation_db, self.time_constant_s, scene)
