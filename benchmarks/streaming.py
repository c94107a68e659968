"""The peak memory of the command `denoise`, on speech in white noise as a stereo FLAC file at 48 kHz.

python benchmarks/streaming.py DATA_DIR [--minutes 60]
"""

import argparse
import resource
import tempfile
from pathlib import Path

import numpy as np
import soundfile
from audiobayes.audio import Clip, resample
from audiobayes.evaluation import snr
from speed.clock import peak_mb
from speed.lengths import RATE, talk
from speed.shell import command


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--minutes", type=int, default=60)
    given, generator = parser.parse_args(), np.random.default_rng(0)
    clean = resample(Clip(talk(given.data, 60), RATE), 48000).samples[:, None] * [1.0, 0.7]
    with tempfile.TemporaryDirectory() as scratch:
        with soundfile.SoundFile(f"{scratch}/in.flac", "w", 48000, 2, "PCM_24") as file:
            for _ in range(given.minutes):
                file.write(clean + generator.normal(0, 0.02, clean.shape))
        command(scratch, "denoise", "in.flac", "-o", "out.flac")
        last = soundfile.read(f"{scratch}/out.flac", start=(given.minutes - 1) * len(clean))[0]
    print(
        f"{peak_mb(resource.RUSAGE_CHILDREN):.0f} MB, and {snr(clean.T, last.T):.1f} dB SNR in the last minute"
    )


if __name__ == "__main__":
    main()
