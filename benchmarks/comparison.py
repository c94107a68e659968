"""Does a comparison give an answer that survives another seed?

python benchmarks/comparison.py DATA [--only PART...]

DATA holds speech/ and music/. Nothing in the library was tuned on the recordings that are used.
"""

import time
import warnings
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from audiobayes.audio import Clip, InputError
from audiobayes.evaluation import compare, cross_validate, hide_blocks, plot_comparison
from audiobayes.inference import fit
from audiobayes.models import (
    AR,
    GTF,
    GTFTNMF,
    ISNMF,
    ISTNMF,
    ARProcess,
    Demodulation,
    GammaChainNMF,
    GammaProcessNMF,
    LocalGTF,
    MaternGTF,
    Spectrogram,
    frames_of,
    over,
)
from audiobayes.models.gamma_chain_nmf import GammaChain
from audiobayes.tasks import Workers
from defaults import MODELS, RATE, loudest_second
from numpyro import handlers, sample
from numpyro.infer import Predictive
from running import run
from scipy.fft import idct
from scipy.signal import lfilter

SPEAKERS = ("f_p228", "f_p257", "f_slt", "m_bdl", "m_p227", "m_p287")
PIECES = ("cello", "cello_double_stops", "guitar_muldjord", "percussion", "trumpet", "voice_female")
TRIALS = 10


def drifting_nmf(clip: Clip) -> None:
    """Gamma-chain NMF, times a smooth spectrum and a field that drifts smoothly in frequency and time.

    Its constants were chosen on three of the tuning speakers.
    """
    frames = frames_of(clip)
    bins, count = frames.power.shape
    in_frequency, in_time = idct(np.eye(24, bins), norm="ortho").T, idct(np.eye(count), norm="ortho")
    spread = np.outer(1 + (np.arange(24) / 8) ** 2, 1 + (3 * np.arange(count) / count) ** 2) ** -0.5
    spread *= 0.8 * np.sqrt(bins * count / np.sum(spread**2))

    tilt = 30 * in_frequency[:, :12] @ sample("tilt", over(dist.Normal(), term=12))
    field = in_frequency @ (spread * sample("field", over(dist.Normal(), ripple=24, pace=count))) @ in_time
    atoms = sample("atoms", over(dist.Gamma(0.3, 0.3), frequency=bins, component=16))
    chain = GammaChain(sample("coupling", dist.LogNormal(1.0, 1.0)), count)
    activations = sample("activations", over(chain, component=16, frame=count))
    variance = atoms @ activations * jnp.exp(tilt[:, None] + field)
    sample("power", Spectrogram(variance, 1e-7, frames), obs=frames.power)


def study(data: Path) -> None:
    """Which model describes speech best, and is it the same for music?"""
    speech = [loudest_second(min((data / "speech" / name).glob("*.flac"))) for name in SPEAKERS]
    music = [loudest_second(data / "music" / f"{name}.flac") for name in PIECES]
    began = time.perf_counter()
    table = cross_validate(
        {
            "AR": [AR(32), AR(128), AR(256)],
            "GTF": GTF(),
            "IS-NMF": ISNMF(),
            "IS-tNMF": ISTNMF(),
            "GTF-tNMF": GTFTNMF(),
            "Matérn GTF": MaternGTF(),
            "local GTF": LocalGTF(),
            "gamma-process NMF": GammaProcessNMF(),
            "gamma-chain NMF": GammaChainNMF(),
            "demodulation": Demodulation(),
            "drifting NMF": drifting_nmf,
        },
        {"speech": speech, "music": music},
        method={"AR": "em", "drifting NMF": "langevin"},
        workers=Workers(2),
    )
    print(f"The study took {time.perf_counter() - began:.0f} s.")
    print(table.drop(columns="warning").round(2).to_string(), *table.warning.items(), sep="\n")
    plot_comparison(table).get_figure(root=True).savefig("study.png", dpi=90)  # type: ignore[union-attr]


def seeds(data: Path) -> None:
    """The spread of each model's score over seeds of its fit, beside the error that it states."""
    for name in ("speech/f_p257/01.flac", "music/cello.flac"):
        held = hide_blocks(loudest_second(data / name).cut(0.25, 0.75))
        for label, (model, _) in MODELS.items():
            table = compare({seed: fit(model, held, seed=seed) for seed in range(TRIALS)})
            spread, stated = table.elpd.std(), np.sqrt(np.mean(table.mc_se**2))
            beaten = (table.verdict == "worse").sum()
            print(
                f"{name}, {label}: spread {spread:.2f}, mc_se {stated:.2f} "
                f"({table.mc_se.min():.2f} to {table.mc_se.max():.2f}), ratio {spread / stated:.2f}; "
                f"the best seed clearly beats {beaten} of {TRIALS - 1}",
                flush=True,
            )


def recovery(_: Path) -> None:
    """On half a second from each model's prior, how often is that model first or level with the first?"""
    models = {"AR": AR(8), "GTF": GTF(4), "IS-NMF": ISNMF(4), "IS-tNMF": ISTNMF(4)}
    for name, model in models.items():
        sounds = Predictive(model, num_samples=TRIALS)(jax.random.key(0), length=RATE // 2)["y"]
        clips = {trial: [Clip(np.asarray(sound, float), RATE)] for trial, sound in enumerate(sounds)}
        table = cross_validate(models, clips, draws=100, workers=Workers(2))
        own = table.xs(name, level="name")
        print(f"Drawn from {name}: {own.verdict.value_counts().to_dict()}", flush=True)
        print(table.elpd_diff.unstack().round(1).assign(verdict=own.verdict).to_string(), flush=True)


def _tilted(slope: float, clip: Clip) -> None:
    variance = sample("variance", dist.LogNormal(-5, 2))
    sample("y", ARProcess(jnp.array([slope, 0.5]), variance, clip.mask), obs=clip.samples)


def equals(_: Path) -> None:
    """Two models that are wrong by the same amount: the spectrum is symmetric, and they tilt it opposite ways."""
    models = {"down": partial(_tilted, 0.2), "up": partial(_tilted, -0.2)}
    noise = np.random.default_rng(0).normal(size=(60, RATE // 2))
    sounds = [Clip(0.05 * lfilter([1], [1, 0, -0.5], one), RATE) for one in noise]
    for count in (1, 3):
        clips = {first: sounds[first : first + count] for first in range(0, len(sounds), count)}
        worse = cross_validate(models, clips, seed=count, method="map").verdict == "worse"
        print(f"With {count} clips, a clear winner in {worse.sum()} of {len(clips)} trials.", flush=True)


def bands(_: Path) -> None:
    """Does the evidence count the bands of a simulated filter bank, under the prior that drew it?"""
    audible = partial(GTF, level_db=(-33, -27), noise_db=(-60, -40), bandwidth_hz=(30, 150), reference_db=0)
    right = 0
    for trial in range(TRIALS):
        true = 2 + trial % 2
        clip = Clip(np.asarray(handlers.seed(audible(true), trial)(length=RATE // 2), float), RATE)
        counts = range(true - 1, true + 2)
        fits = {count: fit(audible(count), clip, seed=trial, runs=4, chains=1) for count in counts}
        try:
            table = compare(fits, "evidence")
        except InputError as refusal:
            print(f"{true} bands: {refusal}", flush=True)
            continue
        right += table.index[0] == true
        print(f"{true} bands: {table.probability.round(3).to_dict()}, se {table.se.max():.2f}", flush=True)
    print(f"The true number has the most evidence in {right} of {TRIALS} trials.")


def components(_: Path) -> None:
    """Does the gamma process count the components of two seconds that were drawn with sparse factors?"""
    frames, generator = frames_of(None, RATE, 2 * RATE), np.random.default_rng(1)
    bins, count = frames.power.shape
    for true in (2, 3, 5, 7, 9, 12):
        variance = generator.gamma(0.1, 10, (bins, true)) @ generator.gamma(0.1, 10, (true, count))
        sound = Spectrogram(jnp.asarray(variance), 1e-4, frames).sound(jax.random.key(true))
        used = fit(GammaProcessNMF(), Clip(np.asarray(sound, float), RATE)).draws["used"]
        print(f"{true} components: median {np.median(used)}, by run {np.median(used, axis=1)}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run(__doc__, {part.__name__: part for part in (study, seeds, recovery, equals, bands, components)})
