"""Recordings: files, resampling, the STFT and the bundled examples. Nothing here imports JAX."""

from .bundled import example
from .clip import Clip, resample
from .errors import InputError
from .files import load, save
from .gaps import read_gaps
from .sofa import HRTF
from .spectrum import STFT, istft, stft

__all__ = [
    "HRTF",
    "STFT",
    "Clip",
    "InputError",
    "example",
    "istft",
    "load",
    "read_gaps",
    "resample",
    "save",
    "stft",
]
