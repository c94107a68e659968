"""The denoisers beside log-MMSE, and the local Gaussian kernels beside norbert and NUTS."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
from audiobayes.audio import stft
from audiobayes.evaluation import snr
from audiobayes.evaluation.measures import baselines
from audiobayes.evaluation.papers import trials
from audiobayes.evaluation.papers.mixtures import mixtures
from audiobayes.inference import fit
from audiobayes.inference.core.program import Program
from audiobayes.inference.core.reading import Reading
from audiobayes.inference.kernels.local_gaussian import updates
from audiobayes.inference.results import convergence
from audiobayes.models import GTFTNMF, LocalGaussian
from audiobayes.tasks import denoise, train_speech

from .clock import Rows, alone, peak_mb, timed


def denoisers(folder: Path) -> Rows:
    """Each job runs on one clip, which compiles it, and then on another."""
    speaker, generator = trials.speakers(folder, tests=2)[0], np.random.default_rng(0)
    model = GTFTNMF(dictionary=train_speech([speaker.training], GTFTNMF(40, 40)))
    jobs = {
        "log-MMSE": baselines.log_mmse,
        "`denoise`, told the noise's level": lambda clip, sd: denoise(clip, noise_sd=sd),
        "`denoise`, inferring the noise": lambda clip, _: denoise(clip),
        "GTF-tNMF on the spectrogram, then the exact smoother": lambda clip, sd: denoise(
            clip, noise_sd=sd, model=model
        ),
        "GTF-tNMF, then 50 exact steps": lambda clip, sd: (
            fit(model, clip, "kalman", steps=50, noise_sd=sd).signal
        ),
    }
    cases, clean = [trials.add_noise(one, 5, generator) for one in speaker.tests], speaker.tests[-1]
    found = {name: [timed(job, *case) for case in cases][-1] for name, job in jobs.items()}
    return [
        {
            "Method": name,
            "Of real time": seconds / clean.duration,
            "Times log-MMSE's time": seconds / found["log-MMSE"][0],
            "SNR (dB)": f"{snr(clean, estimate):.1f}",
        }
        for name, (seconds, estimate) in found.items()
    ]


def _prior(variances: str, folder: Path) -> dict[str, float]:
    import norbert

    mix = mixtures(folder, 1, 10.0, 1)[0]
    model = LocalGaussian(variances=variances, **mix.mixing)
    fit(
        model, mix.clip, "gibbs", chains=1, warmup=0, draws=20
    )  # with fewer, it would keep them all and compile other code

    def swept(chains: int) -> float:
        return timed(fit, model, mix.clip, "gibbs", chains=chains, warmup=0, draws=200 // chains)[0]

    sweeps = {
        "200 Gibbs sweeps in one chain (s)": swept(1),
        "Peak memory with one chain (MB)": peak_mb(),
        "200 Gibbs sweeps shared between two chains (s)": swept(2),
    }

    def rounds(count: int, spread: bool) -> float:
        with jax.enable_x64(True):
            setup = Reading(Program(model, mix.clip)).problem

            def run(state: Any, count: int) -> Any:
                for _ in range(count):
                    state = updates.step(setup.prior, spread, setup.problem, state)[0]
                return jax.block_until_ready(state)

            return timed(run, run(setup.first_state({}, jax.random.key(0), spread), 2), count)[0]

    spectra = stft(mix.clip, 1024, 512, "sine").values.T
    guess = spectra[..., None] / 3 * np.random.default_rng(0).uniform(size=(*spectra.shape, 3))
    ours, peer = rounds(50, False), timed(norbert.expectation_maximization, guess, spectra, 50)[0]
    return {
        "50 rounds of expectation-maximisation (s)": ours,
        "That as a multiple of norbert's speed": peer / ours,
        "50 rounds of variational Bayes (s)": rounds(50, True),
        "A whole fit by variational Bayes (s)": [timed(fit, model, mix.clip, "vb")[0] for _ in range(2)][-1],
    } | sweeps


def local_gaussian(folder: Path) -> Rows:
    plain, default = alone(_prior, "independent", folder), alone(_prior, "hybrid", folder)
    return [
        {"Measure": name, "Independent bins": plain[name], "The default prior": default[name]}
        for name in plain
    ]


def effective_draws(folder: Path) -> Rows:
    mix, rows = mixtures(folder, 1, 10.0, 1)[0], []
    model, clip = LocalGaussian(variances="independent", **mix.mixing), mix.clip.cut(1, 1.25)
    for label, method, draws in (("Gibbs", "gibbs", 1000), ("NUTS", "nuts", 200)):
        for count in (10, draws):  # the first fit compiles
            seconds, found = timed(
                fit, model, clip, method, chains=2, warmup=150, draws=count, keep_draws=True
            )
        sizes = convergence.mixing(found.draws["variance"].reshape(2, draws, -1)[..., ::37])[1]
        rows.append(
            {
                "Sampler": label,
                "The median variance": np.median(sizes) / seconds,
                "The slowest": sizes.min() / seconds,
            }
        )
    return rows
