"""Jobs on recordings, with defaults that need no knowledge of the models."""

from .denoising import denoise
from .inpainting import inpaint
from .separation import Separation, separate
from .training import train_speech
from .workers import Workers

__all__ = ["Separation", "Workers", "denoise", "inpaint", "separate", "train_speech"]
