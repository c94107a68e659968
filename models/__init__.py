"""The zoo: NumPyro programs and the distributions they need."""

from dataclasses import fields
from typing import Any

from ..audio.errors import one_of
from .ar import AR
from .binaural import BinauralMixture
from .deformation import Deformation
from .demodulation import Demodulation
from .distributions.ar_process import ARProcess
from .distributions.spectrogram import Spectrogram
from .distributions.subbands.circulant import CirculantSubbandSum
from .distributions.subbands.subband_sum import SubbandSum
from .features.cues import interaural_cues
from .features.frames import frames_of
from .gamma_chain_nmf import GammaChainNMF
from .gamma_process_nmf import GammaProcessNMF
from .gtf import GTF
from .gtf_tnmf import GTFTNMF
from .is_nmf import ISNMF
from .is_tnmf import ISTNMF
from .local_gaussian import LocalGaussian
from .local_gtf import LocalGTF
from .matern_gtf import MaternGTF
from .parts.base import Model, MonoModel
from .parts.priors import over
from .steps.chord import Chord
from .steps.hum import Hum
from .steps.learned_speech import LearnedSpeech
from .timbre import Timbre
from .trained.dictionary import Dictionary
from .trained.instruments import Instruments
from .trained.spic import SpicMap

__all__ = [
    "AR",
    "GTF",
    "GTFTNMF",
    "ISNMF",
    "ISTNMF",
    "ARProcess",
    "BinauralMixture",
    "Chord",
    "CirculantSubbandSum",
    "Deformation",
    "Demodulation",
    "Dictionary",
    "GammaChainNMF",
    "GammaProcessNMF",
    "Hum",
    "Instruments",
    "LearnedSpeech",
    "LocalGTF",
    "LocalGaussian",
    "MaternGTF",
    "Model",
    "MonoModel",
    "Spectrogram",
    "SpicMap",
    "SubbandSum",
    "Timbre",
    "frames_of",
    "interaural_cues",
    "over",
]


ZOO: dict[str, type[Model]] = {
    model.name: model
    for model in (
        GTF,
        ISNMF,
        ISTNMF,
        GTFTNMF,
        LocalGTF,
        LocalGaussian,
        BinauralMixture,
        Deformation,
        Timbre,
        AR,
        GammaProcessNMF,
        GammaChainNMF,
        MaternGTF,
        Demodulation,
    )
}
"""The built-in models by the names that saved files and the command line use."""


def build(name: str, settings: dict[str, Any]) -> Model:
    """The model of this name with these settings."""
    one_of("The model", name, ZOO)
    settings = dict(settings)
    preset = settings.pop("preset", None)
    for setting in settings:
        one_of(f"A setting of {name}", setting, [field.name for field in fields(ZOO[name])])
    return ZOO[name](**settings) if preset is None else ZOO[name].preset(preset, **settings)


def describe(model: Any) -> dict[str, Any] | None:
    """What `build` needs, or None for a model from outside the zoo, a subclass included."""
    return {"name": model.name, "settings": model.settings()} if type(model) in ZOO.values() else None
