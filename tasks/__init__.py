"""Jobs on recordings, with defaults that need no knowledge of the models."""

from .decomposition import Decomposition, decompose
from .denoising import denoise
from .inpainting import inpaint
from .localization import Localization, localize
from .separation import Separation, separate
from .training import train_speech
from .workers import Workers

__all__ = [
    "Decomposition",
    "Localization",
    "Separation",
    "Workers",
    "decompose",
    "denoise",
    "inpaint",
    "localize",
    "separate",
    "train_speech",
]
