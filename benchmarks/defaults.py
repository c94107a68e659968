"""Can a default fit be trusted? Fits five models to clips with hidden blocks, beside their point estimates.

python benchmarks/defaults.py DATA [--seeds N...]

DATA holds speech/ and music/. No default was tuned on the six clips. Each is its recording's loudest second.
"""

import argparse
import resource
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from audiobayes.audio import Clip, load
from audiobayes.evaluation import compare, coverage, hide_blocks
from audiobayes.inference import fit
from audiobayes.models import AR, GTF, GTFTNMF, ISNMF, ISTNMF

RATE = 16000
CLIPS = (
    "speech/f_p257/01.flac",
    "music/cello.flac",
    "speech/m_p287/01.flac",
    "music/trumpet.flac",
    "speech/f_p228/01.flac",
    "music/guitar_muldjord.flac",
)
MODELS = {
    "GTF": (GTF(), "kalman"),
    "AR": (AR(), "em"),
    "IS-NMF": (ISNMF(), "mu"),
    "IS-tNMF": (ISTNMF(), "map"),
    "GTF-tNMF": (GTFTNMF(), "map"),
}
"""With the method of each one's point estimate."""


def loudest_second(path: Path) -> Clip:
    clip = load(path, rate=RATE, mono=True)
    energy = np.cumsum(clip.samples**2)
    start = int(np.argmax(energy[RATE:] - energy[:-RATE]))
    return Clip(clip.samples[start : start + RATE], RATE)


def measured(clip: Clip, seed: int, whole_seconds: float) -> list[dict[str, Any]]:
    held, rows = hide_blocks(clip, seed=seed), []
    for name, (model, point_method) in MODELS.items():
        fits = {"default": fit(model, held, seed=seed), "point": fit(model, held, point_method, seed=seed)}
        posterior, elpd = fits["default"], compare(fits).elpd
        rows.append(
            {
                "model": name,
                "method": posterior.method,
                "elpd": elpd["default"],
                "gain": elpd["default"] - elpd["point"],
                "coverage": coverage(clip, posterior.signal, where=~held.mask),
                "point_coverage": coverage(clip, fits["point"].signal, where=~held.mask),
                "r_hat": np.nan if posterior.r_hat_max is None else posterior.r_hat_max,
                "warned": bool(posterior.warnings),
                "ratio": posterior.seconds / whole_seconds,
            }
        )
    return rows


def report(rows: pd.DataFrame) -> None:
    """The first fit of each model compiles, so its time is left out."""
    titles = (
        "Model | Method | Gain over the point estimate | Coverage | The point estimate's | R-hat under 1.05"
    )
    print(f"| {titles} | Fits that warn | Time |\n{'|---' * 8}|")
    for name, one in rows.groupby("model", sort=False):
        ratios = one.ratio.iloc[1:]
        cells = [
            name,
            f"`{one.method.iloc[0]}`",
            f"{one.gain.mean():.0f} ({one.gain.min():.0f} to {one.gain.max():.0f})",
            f"{one.coverage.mean():.0%} ({one.coverage.min():.0%} to {one.coverage.max():.0%})",
            f"{one.point_coverage.mean():.0%}",
            f"{(one.r_hat < 1.05).sum()} of {len(one)}" if one.r_hat.notna().any() else "",
            str(one.warned.sum()),
            f"{ratios.mean():.1f} ({ratios.min():.1f} to {ratios.max():.1f})",
        ]
        print("|", " | ".join(cells), "|")
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2], help="of the blocks and the fits")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    clips, rows = {name: loudest_second(options.folder / name) for name in CLIPS}, []
    fit(GTF(), clips[CLIPS[0]], draws=8)  # to compile
    for name, clip in clips.items():
        whole_seconds = fit(GTF(), clip).seconds
        for seed in options.seeds:
            rows += (found := measured(clip, seed, whole_seconds))
            print(f"{name}, seed {seed}; GTF on the whole clip took {whole_seconds:.1f} s", file=sys.stderr)
            print(pd.DataFrame(found).round(3).to_string(index=False), file=sys.stderr, flush=True)
    report(pd.DataFrame(rows))


if __name__ == "__main__":
    main()
