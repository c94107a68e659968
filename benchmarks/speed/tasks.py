"""Each task's default: real-time factor, peak memory, compile time, and time against a peer."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from audiobayes.audio import HRTF, Clip, example, resample, stft
from audiobayes.evaluation.measures import baselines
from audiobayes.evaluation.papers import trials
from audiobayes.evaluation.papers.mixtures import mixtures
from audiobayes.models import Deformation, SpicMap
from audiobayes.models.features.log_spectrogram import log_spectrogram
from audiobayes.tasks import decompose, denoise, inpaint, localize, recognize, repair, separate
from scenes import simulated

from .clock import Rows, alone, peak_mb, timed

RATE = trials.RATE
# Each case's task and input, as the table names them
CASES = {
    "denoise": ("`denoise`", "10 s"),
    "inpaint": ("`inpaint`", "Four gaps in 10 s"),
    "one gap": ("`inpaint`", "One gap in 3 s, at 44.1 kHz"),
    "repair": ("`repair`", "80 clicks in 10 s, at 44.1 kHz"),
    "separate, panned": ("`separate`", "10 s, three panned sources"),
    "separate, room": ("`separate`", "10 s, three talkers in a room"),
    "localize": ("`localize`", "2 s, three talkers"),
    "localize, 5400": ("`localize`", "The same on 5,400 positions"),
    "localize, Gibbs": ("`localize` by Gibbs, 1,000 sweeps", "2 s, three talkers"),
    "one layer": ("`decompose`, one layer", "8 s"),
    "decompose": ("`decompose`", "8 s"),
    "recognize": ("`recognize`", "250 chords of four"),
}


def case(name: str, folder: Path, seed: int) -> tuple[float, Callable[[], Any], str, Callable[[], Any]]:
    """Seconds of audio, our call, and a peer with its call."""
    generator, voices = np.random.default_rng(seed), trials.voices(folder)
    speech = Clip(trials.stretch(voices[seed], 10, generator), RATE)
    if name == "denoise":
        noisy, sd = trials.add_noise(speech, 5, generator)
        return 10, lambda: denoise(noisy), "log-MMSE", lambda: baselines.log_mmse(noisy, sd)
    if name == "inpaint":
        holed = trials.add_gaps(speech, 10, 4, generator)
        return 10, lambda: inpaint(holed), "Janssen", lambda: baselines.janssen(holed)
    if name == "one gap":
        holed = trials.add_gaps(resample(speech.cut(0, 3), 44100), 10, 1, generator)
        return 3, lambda: inpaint(holed), "Janssen", lambda: baselines.janssen(holed)
    if name == "repair":
        fine = resample(speech, 44100)
        clicked = trials.add_clicks(fine, 8, 10, "noise", generator)
        told = Clip(clicked.samples, 44100, clicked.samples == fine.samples)
        return 10, lambda: repair(clicked), "Janssen, told the places", lambda: baselines.janssen(told)
    if name.startswith("separate"):
        from pyroomacoustics.bss import fastmnmf2

        scene = (
            mixtures(folder, 1, 10, seed)[0] if "panned" in name else simulated(voices, 3, 0.05, 0.19, seed)
        )
        mix = scene.clip
        spectra, peer = stft(mix, 1024, 512, "sine").values.T, "30 rounds of FastMNMF2"
        return mix.duration, lambda: separate(mix, sources=3), peer, lambda: fastmnmf2(spectra, 3, 30)
    if name.startswith("localize"):
        talkers = [Clip(trials.stretch(voice, 2, generator), RATE) for voice in voices[:3]]
        mix = Clip(
            sum(HRTF.kemar().place(one, at).samples for one, at in zip(talkers, (-50, 10, 45), strict=True)),
            RATE,
        )
        spic = SpicMap.kemar()
        if "5400" in name:  # copies of the head's directions, a little apart
            spic = spic.select(np.arange(5400) % 710)
            spic = replace(
                spic, level=spic.level + generator.normal(0, 0.1, spic.level.shape).astype(np.float32)
            )
        method = "gibbs" if "Gibbs" in name else None
        return (
            2,
            lambda: localize(mix, 3, hrtf=spic, method=method),
            "DUET",
            lambda: baselines.duet(mix, 3),
        )
    if name == "recognize":
        from sklearn.mixture import GaussianMixture

        chord = Clip(sum(example(one).samples for one in ("cello", "piano", "clarinet", "flute")), 22050)
        peer = GaussianMixture(10, covariance_type="diag").fit(generator.normal(size=(200, 20)))

        def ours() -> list:
            return [recognize(chord, [48, 64, 67, 81]) for _ in range(250)]

        def theirs() -> list:
            from audiobayes.inference import mfcc

            return [
                [peer.score(rows) for _ in range(10)] for rows in (mfcc(chord).mean.T for _ in range(250))
            ]

        return 375, ours, "GMM on MFCCs", theirs
    short, model = speech.cut(0, 8), Deformation() if name == "one layer" else None
    return (
        8,
        lambda: decompose(short, model=model),
        "True envelope",
        lambda: baselines.true_envelope(log_spectrogram(short).level, 40),
    )


def measure(name: str, folder: Path) -> dict[str, Any]:
    """Timed on a second recording, once a first has compiled."""
    first = timed(case(name, folder, 0)[1])[0]
    duration, ours, peer, theirs = case(name, folder, 1)
    seconds = timed(ours)[0]
    return {
        "Task": CASES[name][0],
        "Input": CASES[name][1],
        "Of real time": seconds / duration,
        "Peak memory (MB)": peak_mb(),
        "Compiling (s)": f"{max(0.0, first - seconds):.1f}",
        "Peer": peer,
        "Times the peer's time": seconds / timed(theirs)[0],
    }


def tasks(folder: Path) -> Rows:
    return [alone(measure, name, folder) for name in CASES]
