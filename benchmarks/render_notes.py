"""Render a collection of single notes from a General MIDI sound set, laid out as `train instruments` reads it.

python benchmarks/render_notes.py SOUNDS FOLDER

SOUNDS is a SoundFont, which needs the program fluidsynth, or a .cfg file of patches, which needs timidity.
"""

import argparse
import struct
import subprocess
import tempfile
from pathlib import Path

from audiobayes.audio import Clip, load, save

INSTRUMENTS = {  # the General MIDI program, and the lowest and highest pitch
    "bassoon": (70, 34, 74),
    "cello": (42, 36, 80),
    "clarinet": (71, 50, 90),
    "flute": (73, 60, 96),
    "oboe": (68, 58, 90),
    "piano": (0, 28, 100),
    "piccolo": (72, 74, 102),
    "saxophone": (65, 49, 81),
    "tuba": (58, 28, 62),
    "violin": (40, 55, 97),
}
RATE, SECONDS, APART, VELOCITIES = 44100, 1.5, 4, (96, 64, 112)


def midi_file(program: int, pitches: range) -> bytes:
    """One note every `APART` seconds, held for half of that. A tick lasts 1/24 s."""
    half, track = 12 * APART, bytes([0, 0xC0, program])
    for index, pitch in enumerate(pitches):
        track += bytes([half if index else 0, 0x90, pitch, VELOCITIES[index % 3], half, 0x80, pitch, 0])
    track += bytes([half, 0xFF, 0x2F, 0])
    return b"MThd" + struct.pack(">IHHH", 6, 0, 1, 12) + b"MTrk" + struct.pack(">I", len(track)) + track


def rendered(sounds: Path, score: bytes) -> Clip:
    with tempfile.TemporaryDirectory() as folder:
        given, made = Path(folder, "notes.mid"), Path(folder, "notes.wav")
        given.write_bytes(score)
        command = (
            ["timidity", "-c", sounds, "-EFreverb=0", "-EFchorus=0", "-s", RATE, "-Ow2", "-o", made, given]
            if sounds.suffix == ".cfg"
            else ["fluidsynth", "-ni", "-R0", "-C0", "-r", RATE, "-O", "float", "-F", made, sounds, given]
        )
        subprocess.run(list(map(str, command)), check=True, capture_output=True)
        return load(made, mono=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sounds", type=Path)
    parser.add_argument("folder", type=Path)
    options = parser.parse_args()
    for name, (program, low, high) in INSTRUMENTS.items():
        pitches = range(low, high + 1, 2)
        whole = rendered(options.sounds, midi_file(program, pitches))
        for index, pitch in enumerate(pitches):
            samples = whole.cut(APART * index, APART * index + SECONDS).samples
            if samples.any():
                save(options.folder / name / f"{pitch}.flac", Clip(0.9 * samples / abs(samples).max(), RATE))
