"""Speech in noise, under a prior that a small network has learned.

Y. Bando, K. Sekiguchi and K. Yoshii. "Adaptive Neural Speech Enhancement with a Denoising Variational Autoencoder".
Interspeech, 2020. Its prior for speech also depends on the noisy recording.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float
from numpyro import sample

from ..distributions.spectrogram import Spectrogram
from ..features.background import survey
from ..features.frames import Frames
from ..features.noise_spectrum import known_spectrum
from ..features.recording import Analysed, mono_clip
from ..features.surroundings import FRAMES, OVERLAP
from ..parts.base import MonoModel
from ..parts.priors import over
from ..trained import speech_network


class ConditionalFrames(Frames):
    """Each bin's prior has seen the frames that overlap it, so its likelihood counts in full."""

    @property
    def weight(self) -> float:
        return 1.0


class Context(NamedTuple):
    """What the bins round each bin say of it. Variances are in units of `frames.level`."""

    frames: Frames
    probability: Float[np.ndarray, "frequency frames states"]
    speech: Float[np.ndarray, "frequency frames states"]
    noise: Float[np.ndarray, "frequency frames states"]
    speech_log_odds: float  # that the foreground is speech at all


@dataclass(frozen=True, repr=False)
class LearnedSpeech(MonoModel):
    """Speech and noise, whose variances in each bin have a prior that depends on the bins round it.

    A network gives that prior. It was trained on speech in steady noise, babble, clatter and passing events, so a
    sound that could be a voice or could be noise gets a prior with both in it. `denoise` fits this model to speech.

    Each bin is conditioned on the rest, as in a pseudo-likelihood. So the program cannot draw a recording, and
    `compare` cannot rank it. The network was trained on simulated mixtures of read English at 16 kHz, to make the
    true speech probable under the posterior and the mean close to it. Bins above 7 kHz are treated as those at 7
    kHz are.

    >>> from audiobayes.audio import example
    >>> from audiobayes.inference import fit
    >>> fit(LearnedSpeech(), example("speech").cut(0, 0.5)).signal.mean.shape
    (8000,)
    """

    name: ClassVar[str] = "learned-speech"
    methods: ClassVar[tuple[str, ...]] = ("exact",)

    def __call__(self, clip: Any = None, *, noise_sd: Any = None, noise_spectrum: Any = None) -> None:
        """The program. `noise_sd` is that of white noise, if known, and `noise_spectrum` that of a sample.

            state[f, n] ~ Categorical(probability[f, n])
            x[f, n] ~ N(0, speech[f, n, state] + noise[f, n, state]),    a complex coefficient

        The three tables are the network's, given the other bins. Each bin is so conditioned on the rest, as in a
        pseudo-likelihood. The program therefore needs a clip, and cannot draw one.
        """
        context = self.analyse(clip, noise_sd, noise_spectrum)
        frames, (bins, count, states) = context.frames, context.probability.shape

        state = sample("state", over(dist.Categorical(context.probability), frequency=bins, frame=count))
        chosen = state[..., None] == np.arange(states)
        speech, noise = (chosen * context.speech).sum(axis=-1), (chosen * context.noise).sum(axis=-1)
        sample("power", Spectrogram(speech, noise, frames), obs=frames.power)

    def frames(self, clip: Any) -> Frames:
        return ConditionalFrames.of(mono_clip(clip, None), OVERLAP)

    def surveyed(self, frames: Frames, noise_sd: Any) -> Frames:
        """With digital silence and fades not observed, since they say nothing of the noise."""
        found = survey(
            frames.transform, frames.observed, known_spectrum(noise_sd, None, frames.transform.frequencies)
        )
        return replace(frames, observed=found.presence >= min(0.5, found.presence.max()), background=found)

    def analyse(self, clip: Any, noise_sd: Any = None, noise_spectrum: Any = None) -> Context:
        """The network reads about three seconds at a time."""
        known = clip.features if isinstance(clip, Analysed) else None
        if isinstance(known, Context):
            return known
        frames = known or self.surveyed(self.frames(clip), noise_sd)
        told = known_spectrum(noise_sd, noise_spectrum, frames.transform.frequencies)
        told = None if told is None else told / frames.level
        # What is not observed is kept whole.
        tables = np.ones((3, *frames.power.shape, speech_network.STATES), np.float32)
        tables[0], tables[1], tables[2] = 1 / speech_network.STATES, 1 + frames.power[..., None], 0
        live, odds = np.flatnonzero(frames.observed), []
        with jax.enable_x64(False), jax.ensure_compile_time_eval():
            for part in np.array_split(live, -(-len(live) // FRAMES)):
                tables[:, :, part], own = speech_network.prior(
                    frames.power[:, part], told, noise_sd is not None
                )
                odds.append(own)
        probability, speech, noise = tables
        return Context(frames, probability, speech, noise, float(np.sum(odds)))
