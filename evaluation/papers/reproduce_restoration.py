"""The denoising and missing-data experiments of Turner and Sahani, section VII. See docs/reproduction.md."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...audio import Clip
from ...tasks import denoise, inpaint
from ..measures import baselines, metrics
from . import claims, paper_figures, trials
from .experiments import Experiment, Findings
from .speaker_models import QUIET_DB, SpeakerModels, trained

CONDITIONS = {"denoising": (-5.0, 5.0, 15.0), "inpainting": (0.62, 2.5, 8.0, 19.0)}  # dB of SNR; ms
_GAPS = 10


def run(setup: Experiment) -> Findings:
    """Train on each speaker, and restore a damaged sentence of theirs with every method."""
    speakers = trials.speakers(setup.data)[: 1 if setup.quick else None]
    metrics.pesq(speakers[0].tests[0], speakers[0].tests[0])  # fails now if the package is missing
    setup.say(f"Training on and testing {', '.join(speaker.name for speaker in speakers)}")
    trial = partial(_trial, name=setup.name, quick=setup.quick, seed=setup.seed)
    rows, snippets, dictionaries = zip(
        *setup.workers.map(trial, enumerate(speakers), "speakers"), strict=True
    )
    scores = pd.DataFrame([row for part in rows for row in part])
    shown = [snippet for part in snippets[:3] for snippet in part]
    figures = {
        "figure_2": paper_figures.dictionary(dictionaries[-1]),
        f"figure_{3 if setup.name == 'denoising' else 4}": paper_figures.results(setup.name, scores, shown),
    }
    results = scores.groupby("method", sort=False)[list(claims.MEASURES)].mean().reset_index()
    return Findings(
        {"results": results, "claims": claims.judge(setup.name, scores)}, figures, {"scores": scores}
    )


def _trial(item: tuple[int, trials.Speaker], name: str, quick: bool, seed: int) -> tuple[list, list, Any]:
    (index, speaker), conditions, rows, snippets = item, CONDITIONS[name][-2 if quick else 0 :], [], []
    clean = trials.middle(speaker.tests[0], 1.0) if quick else speaker.tests[0]
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", ".* by (map|kalman|mu|langevin): "
        )  # the paper too stops after so many steps
        models = trained(speaker.training.samples.tobytes(), *((8, 3) if quick else (40, 50)), seed)
        for place, condition in enumerate(conditions):
            generator = np.random.default_rng([seed, index, place])
            estimates = (_denoised if name == "denoising" else _filled)(
                clean, condition, models, generator, seed
            )
            where = None if name == "denoising" else ~estimates["input"].mask
            labels = {"speaker": speaker.name, "condition": condition}
            rows += [
                labels | {"method": method} | _score(clean, one, where) for method, one in estimates.items()
            ]
            if condition in conditions[-2:]:
                snippets.append(
                    (f"{speaker.name}, {condition:g} {'dB' if where is None else 'ms'}", clean, estimates)
                )
    return rows, snippets, models.hybrids["GTF-tNMF"].dictionary


def _denoised(
    clean: Clip, snr_db: float, models: SpeakerModels, generator: np.random.Generator, seed: int
) -> dict[str, Clip]:
    noisy, sd = trials.add_noise(clean, snr_db, generator)
    found = {"input": noisy} | {name: method(noisy, sd) for name, method in _CLASSICS.items()}
    ours = denoise(noisy, noise_sd=sd, seed=seed, progress=False).clip
    return found | models.denoised(noisy, sd) | {claims.OURS: ours}


def _filled(
    clean: Clip, gap_ms: float, models: SpeakerModels, generator: np.random.Generator, seed: int
) -> dict[str, Clip]:
    holed, sd = trials.add_gaps(clean, gap_ms, _GAPS, generator), clean.samples.std() * 10 ** (QUIET_DB / 20)
    found = {"input": holed, "Janssen": baselines.janssen(holed)} | models.filled(holed, sd)
    return found | {claims.OURS: inpaint(holed, seed=seed, progress=False).clip}


_CLASSICS: dict[str, Callable[[Clip, float], Clip]] = {
    "spectral subtraction": baselines.spectral_subtraction,
    "Wiener": baselines.wiener,
    "log-MMSE": baselines.log_mmse,
    "block thresholding": baselines.block_thresholding,
}


def _score(clean: Clip, estimate: Clip, where: np.ndarray | None) -> dict[str, float]:
    values = (
        metrics.snr(clean, estimate, where),
        metrics.pesq(clean, estimate),
        metrics.log_spectrogram_snr(clean, estimate, where),
    )
    return dict(zip(claims.MEASURES, values, strict=True))
