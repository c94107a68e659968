"""Jobs on recordings, with defaults that need no knowledge of the models."""

from .channels import Restoration
from .damage.repairing import Repair, repair
from .decomposition import Decomposition, decompose
from .denoising import denoise
from .inpainting import inpaint
from .instrument_training import train_instruments
from .localization import Localization, localize
from .recognition import Recognition, recognize
from .separation import Separation, separate
from .training import train_speech
from .workers import Workers

__all__ = [
    "Decomposition",
    "Localization",
    "Recognition",
    "Repair",
    "Restoration",
    "Separation",
    "Workers",
    "decompose",
    "denoise",
    "inpaint",
    "localize",
    "recognize",
    "repair",
    "separate",
    "train_instruments",
    "train_speech",
]
