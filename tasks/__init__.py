"""Jobs on recordings, with defaults that need no knowledge of the models."""

from .denoising import denoise
from .inpainting import inpaint
from .training import train_speech

__all__ = ["denoise", "inpaint", "train_speech"]
