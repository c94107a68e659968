"""The peak memory of the commands that write as they go, on a long FLAC file.

python benchmarks/streaming.py DATA_DIR {denoise,separate,localize} [--minutes 30]

`denoise` gets speech in white noise, in stereo at 48 kHz. The others get three talkers at 16 kHz.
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
from speed.lengths import RATE, images, talk
from speed.shell import command


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("task", choices=("denoise", "separate", "localize"))
    parser.add_argument("--minutes", type=int, default=30)
    given, generator = parser.parse_args(), np.random.default_rng(0)
    if given.task == "denoise":
        rate, noise_sd, flags, outputs = 48000, 0.02, ["-o", "out.flac"], ["out.flac"]
        truths = [np.outer([1.0, 0.7], resample(Clip(talk(given.data, 60), RATE), rate).samples)]
    else:
        rate, noise_sd, flags = RATE, 0.0, ["-o", ".", "--sources", "3"]
        truths = [one / 4 for one in images(given.task, given.data, 60)]  # so that their sum does not clip
        outputs = [f"source_{number}.wav" for number in (1, 2, 3)]
    with tempfile.TemporaryDirectory() as scratch:
        with soundfile.SoundFile(f"{scratch}/in.flac", "w", rate, 2, "PCM_24") as file:
            for _ in range(given.minutes):
                # The talkers overlap otherwise in each minute.
                truths = [np.roll(one, 7 * rate * talker, axis=1) for talker, one in enumerate(truths)]
                minute = np.sum(truths, axis=0).T
                file.write(minute + generator.normal(0, noise_sd, minute.shape))
        command(scratch, given.task, "in.flac", *flags)
        lasts = [soundfile.read(f"{scratch}/{name}", start=-len(minute))[0].T for name in outputs]
    quality = np.mean([max(snr(truth, last) for last in lasts) for truth in truths])
    print(f"{peak_mb(resource.RUSAGE_CHILDREN):.0f} MB, and {quality:.1f} dB SNR in the last minute")


if __name__ == "__main__":
    main()
