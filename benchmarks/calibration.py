"""Simulation-based calibration of every model and method.

python benchmarks/calibration.py [--models NAME...]
"""

import time
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import running
from audiobayes.evaluation import calibrate
from audiobayes.inference.methods.gibbs import Sweeps
from audiobayes.models import (
    AR,
    GTF,
    GTFTNMF,
    ISNMF,
    ISTNMF,
    BinauralMixture,
    Demodulation,
    GammaChainNMF,
    GammaProcessNMF,
    LocalGaussian,
    LocalGTF,
    MaternGTF,
    SpicMap,
    Timbre,
)

FRAMES = {"rate": 125, "length": 16}  # nine frames of three bins
CUES = np.random.default_rng(0).normal(size=(2, 3, 3)) * [[[1.0]], [[0.3]]]
MAP = SpicMap(np.array([[0.0, 0], [90, 0], [170, 0]]), *CUES, *np.zeros((2, 3, 3)), 32.0)
NOTES = np.column_stack([np.arange(6) % 2, 50 + 4 * np.arange(6), np.zeros((6, 3))])
MILD = {"atom_db": (-6.0, 6.0), "activation_db": (-10.0, 10.0), "noise_db": (-15.0, 0.0)}
BAND = {"bandwidth_hz": (40, 200), "level_db": (-10, 5), "noise_db": (-10, 0)}
CASES: dict[str, tuple[Any, dict[str, Any]]] = {
    "gtf": (GTF(1, **BAND), {"rate": 1000, "length": 32}),
    "is-nmf": (ISNMF(2, shape=4.0, floor_db=20.0, noise_db=(10.0, 20.0)), FRAMES),
    "is-tnmf": (ISTNMF(1, **MILD), FRAMES),
    "gtf-tnmf": (GTFTNMF(1, 1, frequency_hz=(10, 50), **MILD), FRAMES),
    "local-gtf": (LocalGTF(1), {"rate": 8000, "length": 32}),
    "local-gaussian": (
        LocalGaussian(
            pan=(10, 50, 80), variances="independent", shape=1.0, window_s=0.125, noise_db=-15.0, floor_db=0.0
        ),
        {"rate": 32, "length": 6},
    ),
    "binaural": (BinauralMixture(2, map=MAP, level_sd_db=3.0, phase_sd=0.7), {"rate": 64, "length": 32}),
    "ar": (AR(2, swell_ms=8.0, shape=3.0, floor_db=0.0, reference_db=-26.0), {"rate": 1000, "length": 24}),
    "gamma-process-nmf": (GammaProcessNMF(2, atom_shape=2.0, activation_shape=2.0), FRAMES),
    "gamma-chain-nmf": (GammaChainNMF(1, atom_shape=2.0), FRAMES),
    "matern-gtf": (MaternGTF(1, **BAND), {"rate": 1000, "length": 32}),
    "demodulation": (Demodulation(depth_db=6.0), {"rate": 1000, "length": 64}),
    "timbre": (Timbre(2), {"clip": NOTES, "draw": True}),
}
FAULTS = {
    "is-nmf": {"shape": 5.0},
    "local-gaussian": {"shape": 1.5},
    "binaural": {"phase_sd": 0.5},
    "ar": {"shape": 4.0},
}


def table(names: list[str]) -> None:
    for name in names:
        model, inputs = CASES[name]
        methods = {
            method: method
            for method in model.methods
            if method in ("exact", "gibbs", "nuts", "svi", "vb", "langevin")
        }
        if name in FAULTS:
            with jax.enable_x64(True):
                methods["gibbs with a wrong prior"] = Sweeps(replace(model, **FAULTS[name]), **inputs)
        for label, method in methods.items():
            began = time.perf_counter()
            found = calibrate(
                model, method, warmup=200, thinning=5 if method in ("nuts", "langevin") else 20, **inputs
            )
            coverage, least = found.table.coverage_90, found.table.p_value.min() * len(found.table)
            print(
                f"{name}, {label}: {'passes' if found.passed else 'fails'}, p {min(1, least):.2g}, "
                f"coverage {coverage.min():.2f} to {coverage.max():.2f}, {time.perf_counter() - began:.0f} s",
                flush=True,
            )


if __name__ == "__main__":
    running.run(__doc__, {"table": table}, "--models", nargs="+", choices=CASES, default=list(CASES))
