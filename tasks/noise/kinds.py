"""The kinds of sound that `denoise` knows, and the average over them.

The network of `LearnedSpeech` gives the odds of speech, and partials that hold their pitch for 128 ms lower them.
The two models' predictive scores cannot serve for that. Each predicts the noisy recording about as well whichever
part of it is called noise, so in heavy noise their difference is the same for music as for speech.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Float
from scipy.ndimage import uniform_filter1d
from scipy.special import expit

from ...inference import Signal
from ...models import ISTNMF, Dictionary

KINDS = ("speech", "music", "free")
# Taken off each window's odds, since training had more speech, and lost music costs more than kept noise
_PRIOR_NATS = 2.0
_CHANGE_NATS = 10.0  # against a change of kind between one window and the next
_NEGLIGIBLE = 0.1  # a kind that is less probable is not fitted


def model_for(kind: str, own: ISTNMF | None = None) -> ISTNMF:
    """The shipped dictionary's model for a kind of sound, or the user's own with that kind's noise.

    Speech pauses, and so shows its noise. Other sound may not, so less of it is taken for noise.
    """
    model = ISTNMF(dictionary=getattr(Dictionary, kind)()) if own is None else own
    return model if model.infers_noise else replace(model, noise="inferred" if kind == "speech" else "steady")


def is_shipped(dictionary: Dictionary | None) -> bool:
    return any(dictionary == getattr(Dictionary, kind)() for kind in KINDS)


def speech_probability(log_odds: Float[np.ndarray, "windows"]) -> Float[np.ndarray, "windows"]:
    """The posterior of a Markov chain that seldom changes between speech and music, from each window's own odds."""
    evidence = log_odds - _PRIOR_NATS

    def passed(evidence: Float[np.ndarray, "windows"]) -> Float[np.ndarray, "windows"]:
        messages = [0.0]
        for own in evidence[:-1]:
            odds = messages[-1] + own
            messages.append(np.logaddexp(odds, -_CHANGE_NATS) - np.logaddexp(0, odds - _CHANGE_NATS))
        return np.array(messages)

    chances = expit(evidence + passed(evidence) + passed(evidence[::-1])[::-1])
    return np.clip((chances - _NEGLIGIBLE) / (1 - 2 * _NEGLIGIBLE), 0, 1)


def averaged(speech: Signal, music: Signal, chance: Float[np.ndarray, "time"]) -> Signal:
    """The mixture of two posteriors, of which the first has this probability. Their disagreement widens it."""
    apart = uniform_filter1d((speech.mean - music.mean) ** 2, 1 + speech.rate // 100).clip(0)
    variance = chance * speech.sd**2 + (1 - chance) * (music.sd**2 + chance * apart)
    mean = chance * speech.mean + (1 - chance) * music.mean
    return Signal(mean, np.sqrt(variance), speech.rate, partial(_draws, speech, music, chance))


def _draws(
    speech: Signal, music: Signal, chance: Float[np.ndarray, "time"], count: int, seed: int
) -> Float[np.ndarray, "count *channels time"]:
    luck = np.random.default_rng([seed, 2]).random((count, *[1] * speech.mean.ndim))
    share = np.clip((chance * 1.02 - luck) / 0.02, 0, 1)  # a change of kind is faded, and so makes no click
    return share * speech.draws(count, seed) + (1 - share) * music.draws(count, seed)
