"""Does NUTS mix on real speech? Fits GTF with the defaults of `fit` to 3 s from each speaker.

python benchmarks/mixing.py [SPEECH_DIR]   # SPEECH_DIR/<speaker>/<utterance>; else the bundled examples
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from audiobayes.audio import Clip, example, load
from audiobayes.inference import fit
from audiobayes.models import GTF


def clips(folder: Path | None, utterance: int) -> dict[str, Clip]:
    if folder is None:
        return {name: example(name) for name in ("speech", "speech_male", "audiobook")}
    speakers = sorted(path for path in folder.iterdir() if path.is_dir())
    return {path.name: load(sorted(path.iterdir())[utterance], rate=16000, mono=True) for path in speakers}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--bands", type=int, default=8)
    parser.add_argument("--utterance", type=int, default=0, help="which file of each speaker")
    parser.add_argument("--snr", type=float, help="add white noise at this SNR in dB")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print(
        "| speaker | worst R-hat | least ESS | divergences | steps a draw | seconds |\n|---|---|---|---|---|---|"
    )
    for name, whole in clips(options.folder, options.utterance).items():
        clip = whole.cut(max(0, whole.duration / 2 - 1.5), whole.duration / 2 + 1.5)
        if options.snr is not None:
            noise = np.random.default_rng(0).normal(
                0, clip.samples.std() * 10 ** (-options.snr / 20), len(clip)
            )
            clip = Clip(clip.samples + noise, clip.rate)
        posterior = fit(GTF(bands=options.bands), clip, "nuts", progress=False)
        r_hat, ess, divergences, _ = posterior.convergence
        steps = posterior.stats["n_steps"].mean()
        print(
            f"| {name} | {r_hat:.3f} | {ess:.0f} | {divergences} | {steps:.0f} | {posterior.seconds:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
