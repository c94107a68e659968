"""The recordings that ship with the package. examples/CREDITS.md gives their sources and licences."""

from dataclasses import replace
from pathlib import Path

from .clip import Clip
from .errors import one_of
from .files import load

_FILES = {
    "speech": "arctic_a0009.flac",
    "speech_male": "arctic_a0007.flac",
    "audiobook": "librivox_0870.flac",
    "cello": "cello_48.flac",
    "clarinet": "clarinet_67.flac",
    "flute": "flute_81.flac",
    "piano": "piano_64.flac",
}


def example(name: str = "speech") -> Clip:
    """A bundled recording. Speech is at 16 kHz, and notes at 22.05 kHz.

    Args:
        name: "speech" (female, 3 s), "speech_male" (4 s) or "audiobook" (male, 7 s, some rumble);
            or a note of 1.5 s: "cello" (C3), "piano" (E4), "clarinet" (G4) or "flute" (A5).

    >>> example("speech")
    Clip(3.095 s, 16000 Hz, mono)
    """
    one_of("The example's name", name, _FILES)
    return replace(load(Path(__file__).parent / "examples" / _FILES[name]), name=name)
