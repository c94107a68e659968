"""The posterior of `LearnedSpeech`, which is exact."""

from .fits import Verdicts, speech_posterior

__all__ = ["Verdicts", "speech_posterior"]
