"""Blind separation beside FastMNMF2 and MNMF, and the error bars of MFCCs.

python benchmarks/separation.py DATA_DIR [--only blind mfcc scale room pair]
"""

import itertools
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import running
from audiobayes.audio import Clip, istft, stft
from audiobayes.evaluation import mfcc_error, sdr
from audiobayes.evaluation.papers.mixtures import Mix, mixtures
from audiobayes.inference import fit, mfcc
from audiobayes.models import LocalGaussian
from audiobayes.tasks import Workers, separate
from rooms import clusterings
from scenes import shoebox


def best_order(mix: Mix, estimates: np.ndarray) -> float:
    """BSS Eval's mean SDR of the images, under the best matching of estimates to sources."""
    table = np.array([sdr(mix.images, [one] * 3) for one in estimates])
    return max(table[order, range(3)].mean() for order in itertools.permutations(range(3)))


def blind_trial(mix: Mix) -> dict[str, Any]:
    import pyroomacoustics
    from ssspy.bss.mnmf import GaussMNMF

    warnings.simplefilter("ignore")
    size, panned = (1024, True) if mix.kind == "panned" else (2048, False)
    transform = stft(mix.clip, size, size // 2, "sine")
    spectra = transform.values / np.abs(transform.values).std()

    def sounds(images: np.ndarray) -> np.ndarray:
        return np.array([istft(replace(transform, values=image)).samples for image in images])

    np.random.seed(0)  # noqa: NPY002  (pyroomacoustics draws its start from the global generator)
    fast = pyroomacoustics.bss.fastmnmf2(spectra.T, n_src=3, n_iter=100, n_components=8, mic_index="all")
    peer = GaussMNMF(n_basis=8, n_sources=3, record_loss=False, rng=np.random.default_rng(0))
    channels = [peer(spectra, n_iter=30)]
    peer.reference_id = 1
    channels.append(peer.separate(spectra))
    ours, known = separate(mix.clip, sources=3), separate(mix.clip, **mix.mixing)
    row = {
        "known mixing": best_order(mix, np.array([image.mean for image in known.images])),
        "blind": best_order(mix, np.array([image.mean for image in ours.images])),
        "FastMNMF2": best_order(mix, sounds(fast.transpose(3, 0, 2, 1))),
        "ssspy MNMF": best_order(mix, sounds(np.stack(channels, axis=1))),
    }
    row |= {name: best_order(mix, images) for name, images in clusterings(mix.clip, 3).items()}
    if panned:
        error = np.abs(ours.pan - mix.mixing["pan"])
        row |= {"pan error": error.mean(), "pan coverage": np.mean(error < 1.645 * ours.pan_sd)}
    return {"mixing": mix.kind, "content": mix.content} | row


def blind(folder: Path) -> None:
    mixes = mixtures(folder, 8, 5.0, 1)
    table = pd.DataFrame(Workers(2).map(blind_trial, mixes[:12]))
    print(table.groupby(["mixing", "content"], sort=False).mean().round(2).to_string())


def cepstra_trial(mix: Mix) -> list[dict[str, Any]]:
    """With the mixing known. Coverage counts every frame, and the error is that of the paper's table 2."""
    plain, found = (separate(mix.clip, corrections=one, **mix.mixing) for one in (False, True))
    size = round(found.window_s * mix.clip.rate)
    truth, means = (
        stft(Clip(sources, mix.clip.rate), size, size // 2, "sine")
        for sources in (mix.sources, [one.mean for one in found.signals])
    )
    rows = []
    for name, one in {"deterministic": mfcc(means), "moments": plain.mfcc, "shared": found.mfcc}.items():
        inside = abs(one.mean - mfcc(truth).mean) < 1.645 * one.sd
        rows.append(
            {"mixing": mix.kind, "features": name, "first covered": inside[:, 0].mean()}
            | {"others covered": inside[:, 1:].mean(), "error": mfcc_error([truth], [one]).rms["all"]}
        )
    return rows


def cepstra(folder: Path) -> None:
    table = pd.DataFrame(itertools.chain(*map(cepstra_trial, mixtures(folder, 10, 10.0, 0))))
    print(table.groupby(["mixing", "features"], sort=False).mean().round(3).to_string())


def _as_published(mix: Mix, preset: str = "paper", method: str = "vb", **settings: Any) -> Any:
    own, inputs = ({}, mix.mixing) if "filters" in mix.mixing else (mix.mixing, {})
    lengths = {"chains": 1, "warmup": 100, "draws": 200} if method == "gibbs" else {}
    return fit(LocalGaussian.preset(preset, **own, **settings), mix.clip, method, **lengths, **inputs).sources


def _mfcc_error(mix: Mix, found: Any, features: str, bands: int = 40) -> float:
    size = len(found.coefficients.window)
    truth = stft(Clip(mix.sources, mix.clip.rate), size, size // 2, "sine")
    return mfcc_error([truth], [mfcc(found, features, bands=bands)], bands=bands).rms["all"]


def _with_hiss(mix: Mix, level_db: float) -> Mix:
    """Each source has white noise of its own, as one that was recorded on tape has."""
    hiss = np.random.default_rng(0).normal(0, mix.sources.std() * 10 ** (level_db / 20), mix.sources.shape)
    return Mix.of(mix.content, mix.sources + hiss, mix.mixing)


def scale(folder: Path) -> None:
    """Why are the MFCCs' errors larger than those of Adiloğlu and Vincent? Each column changes one thing."""
    rows = []
    for mix in mixtures(folder, 6, 5.0, 0):
        found, hissing = _as_published(mix), _with_hiss(mix, -30)
        hissed = _as_published(hissing)
        for features in ("deterministic", "moments"):
            rows.append(
                {"mixing": mix.kind, "features": features, "content": mix.content}
                | {
                    "as run": _mfcc_error(mix, found, features),
                    "20 bands": _mfcc_error(mix, found, features, 20),
                }
                | {
                    "hiss": _mfcc_error(hissing, hissed, features),
                    "both": _mfcc_error(hissing, hissed, features, 20),
                }
            )
    print(pd.DataFrame(rows).groupby(["mixing", "features", "content"]).mean().round(2).to_string())


def room(folder: Path) -> None:
    """When does Gibbs sampling lead maximum likelihood in a room? The noise is what each method assumes."""
    rows = []
    for mix, window_s in itertools.product(mixtures(folder, 4, 4.0, 0)[4:], (0.064, 0.128)):
        for method, noise_db in [("em", -90), *itertools.product(("em", "gibbs"), (-35, -20, -10))]:
            preset = "paper" if method == "em" else "paper-gibbs"
            found = _as_published(mix, preset, method, window_s=window_s, noise_db=noise_db)
            ratio = sdr(list(mix.sources), found.signals).mean()
            rows.append({"window": window_s, "method": method, "noise": noise_db, "SDR": ratio})
    print(pd.DataFrame(rows).pivot_table("SDR", ["window", "method"], "noise").round(2).to_string())


def pair(folder: Path) -> None:
    """The paper's comparisons with two plain microphones in a simulated room, in place of a head in an office."""
    rows, generator = [], np.random.default_rng(0)
    for office, spacing in itertools.product(mixtures(folder, 4, 4.0, 0)[4:], (0.05, 1.0)):
        filters = shoebox(3, spacing, 0.25, generator)
        filters /= np.linalg.norm(filters, axis=(1, 2), keepdims=True)
        mix = Mix.of(office.content, office.sources, {"filters": filters})
        found, drawn = _as_published(mix), _as_published(mix, "paper-gibbs", "gibbs")
        rows.append(
            {"spacing": spacing}
            | {
                name: sdr(list(mix.sources), one.signals).mean()
                for name, one in {"ML": found, "Gibbs": drawn}.items()
            }
            | {features: _mfcc_error(mix, found, features) for features in ("deterministic", "moments")}
        )
    print(
        pd.DataFrame(rows).round(2).to_string(),
        pd.DataFrame(rows).groupby("spacing").mean().round(2),
        sep="\n",
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    running.run(__doc__, {"blind": blind, "mfcc": cepstra, "scale": scale, "room": room, "pair": pair})
