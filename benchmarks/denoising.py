"""The default `denoise` on real recordings, with no word on their noise, and on input that needs nothing done.

python benchmarks/denoising.py DATA_DIR [--only voicebank music clean ends hum telephone]
"""

import time
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import running
from audiobayes.audio import Clip, load, resample
from audiobayes.evaluation import baselines, coverage, pesq, si_sdr, snr, stoi
from audiobayes.evaluation.measures.metrics import active
from audiobayes.evaluation.papers import trials
from audiobayes.inference import Signal
from audiobayes.tasks import denoise
from restoration import show
from scipy.signal import butter, sosfiltfilt

RATE = trials.RATE
NOISES = ("bus", "cafe", "living room", "office", "square")


def rnnoise(clip: Clip) -> Clip:
    """RNNoise works at 48 kHz, and delays its output by two frames."""
    from pyrnnoise import rnnoise as library

    size, state = library.FRAME_SIZE, library.create()
    samples = resample(clip, library.SAMPLE_RATE).samples.clip(-1, 1)
    frames = np.pad(samples, (0, 2 * size - len(samples) % -size)).reshape(-1, size)
    cleaned = np.concatenate([library.process_mono_frame(state, frame)[0] for frame in frames])[2 * size :]
    library.destroy(state)
    return Clip(
        resample(Clip(cleaned / 32767, library.SAMPLE_RATE), clip.rate).samples[: len(clip)], clip.rate
    )


def noisereduce(clip: Clip) -> Clip:
    from noisereduce import reduce_noise

    return Clip(reduce_noise(clip.samples.copy(), clip.rate), clip.rate)


def covered(clean: Clip, signal: Signal) -> float:
    return coverage(clean, signal, where=active(clean))


def voicebank(folder: Path) -> None:
    methods: dict[str, Callable[[Clip], Clip | Signal]] = {
        "input": lambda clip: clip,
        "high-pass": baselines.high_pass,
        "log-MMSE, tracking": baselines.tracking_log_mmse,
        "high-pass, then log-MMSE": lambda clip: baselines.tracking_log_mmse(baselines.high_pass(clip)),
        "noisereduce": noisereduce,
        "RNNoise": rnnoise,
        "ours": denoise,
    }
    paths, rows, kinds = sorted((folder / "voicebank" / "report" / "clean").glob("*.flac")), [], Counter()
    for seconds in (1, 1.5, 2.5, 3.5):  # compiles each size of piece
        denoise(Clip(np.resize(load(paths[0]).samples, round(seconds * RATE)), RATE))
    for index, path in enumerate(paths):
        # The corpus takes its five noises in turn, four files each, and these are every third file.
        noise = NOISES[(3 * index + 1) % 20 // 4]
        clean, noisy = load(path), load(path.parents[1] / "noisy" / path.name)
        for name, method in methods.items():
            began = time.perf_counter()
            found = method(noisy)
            row = {
                "method": name,
                "noise": noise,
                "s": time.perf_counter() - began,
                "s of audio": clean.duration,
            }
            row |= {
                "SI-SDR": si_sdr(clean, found),
                "PESQ": pesq(clean, found, True),
                "STOI": stoi(clean, found),
            }
            rows.append(row | ({"coverage": covered(clean, found)} if isinstance(found, Signal) else {}))
            kinds.update(getattr(found, "kinds", ()))
    show([{key: value for key, value in row.items() if key != "noise"} for row in rows], ["method"])
    show([row for row in rows if row["method"] in ("high-pass, then log-MMSE", "ours")], ["noise", "method"])
    print(dict(kinds), end="\n\n")


def music(folder: Path) -> None:
    """Whether the default loses against being told that the sound is music."""
    generator, rows = np.random.default_rng(0), []
    noises = {name: load(folder / "noise" / f"{name}.flac", rate=RATE) for name in ("rain", "restaurant")}
    cases = [("white", 0), ("white", 15), ("rain", 5), ("restaurant", 10), ("white", 60)]
    warnings.filterwarnings("ignore", "Steady sound")
    for path in [*sorted(folder.glob("music/*.flac")), *sorted(folder.glob("sqam/*.flac"))]:
        clip = load(path, rate=RATE).cut(0, 5)
        for name, level in cases:
            noisy = trials.add_noise(clip, level, generator, noises.get(name))[0]
            found, told = denoise(noisy), denoise(noisy, kind="music")
            row = {
                "file": f"{path.parent.name}/{path.stem}",
                "noise": f"{name} at {level} dB",
                "kind": found.kinds[0],
            }
            rows.append(row | {"music": snr(clip, told), "lead": snr(clip, found) - snr(clip, told)})
    table = pd.DataFrame(rows)
    print(
        f"{len(table)} cases, of which these differ:", table[table.lead != 0].round(2).to_string(), sep="\n"
    )


def clean(folder: Path) -> None:
    rows = []
    for group in ("music/*.flac", "notes/tonejs/*/*.flac", "sqam/*.flac", "voicebank/report/clean/*0.flac"):
        for path in sorted(folder.glob(group)):
            clip = load(path)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", UserWarning)
                found = denoise(clip)
            rows.append(
                {
                    "group": group,
                    "file": "/".join(path.parts[-2:]),
                    "kind": found.kinds[0],
                    "SNR": snr(clip, found),
                }
                | {"level": 20 * np.log10(found.mean.std() / clip.samples.std()), "warned": bool(caught)}
            )
    table = pd.DataFrame(rows)
    summary = {"SNR": ["count", "min", "median"], "level": "min", "warned": "mean"}
    for part in (
        table.groupby("group", sort=False).agg(summary),
        pd.crosstab(table["group"], table["kind"]),
        table.nsmallest(8, "SNR"),
    ):
        print(part.to_string(float_format="{:.2f}".format), end="\n\n")


def _voices(folder: Path) -> list[Clip]:
    return [speaker.tests[0] for speaker in trials.speakers(folder, tests=1)]


def ends(folder: Path) -> None:
    """Speech in noise at 5 dB, with a small offset, and a second of something else at one end."""
    generator, rows = np.random.default_rng(0), []
    rain = load(folder / "noise" / "rain.flac", rate=RATE)
    for index, voice in enumerate(_voices(folder)):
        noisy, sd = trials.add_noise(voice, 5, generator, rain if index % 2 else None)
        margins = {
            "nothing": np.zeros(0),
            "zeros": np.zeros(RATE),
            "dither": generator.integers(-1, 2, RATE) / 32768,
            "hiss 20 dB down": generator.normal(0, sd / 10, RATE),
        }
        for name, margin in margins.items():
            for start in {len(margin), 0}:
                whole = np.roll(np.append(noisy.samples + 0.0005, margin), start)
                found, part = denoise(Clip(whole, RATE)), slice(start, start + len(voice))
                inner = Signal(found.mean[part] - found.mean[part].mean(), found.sd[part], RATE)
                rows.append(
                    {"margin": name, "at": "start" if start else "end"}
                    | {"SNR": snr(voice, inner), "coverage": covered(voice, inner)}
                )
    show(rows, ["margin", "at"])


def hum(folder: Path) -> None:
    """Hum at 5 dB, whose frequency wanders by 0.02 Hz as the mains' does. The sample is the second before."""
    generator, rows = np.random.default_rng(0), []
    restaurant = load(folder / "noise" / "restaurant.flac", rate=RATE).samples
    for index, voice in enumerate(_voices(folder)):
        seconds = np.arange(len(voice) + RATE) / RATE
        hz = (50, 60)[index % 2] + 0.02 * np.sin(seconds + generator.uniform(0, 7))
        phase = 2 * np.pi * np.cumsum(hz) / RATE
        harmonics = [np.sin(order * phase + generator.uniform(0, 7)) / order for order in range(1, 21)]
        buzz, hiss = sum(harmonics), generator.normal(size=len(seconds))
        noises = {
            "one line": harmonics[0],
            "20 harmonics": buzz,
            "those and hiss 15 dB down": buzz + hiss * buzz.std() * 10 ** (-15 / 20),
            "white noise": hiss,
            "restaurant": np.resize(np.roll(restaurant, -index * RATE), len(seconds)),
        }
        for name, noise in noises.items():
            scaled = noise * voice.samples.std() / noise[RATE:].std() * 10 ** (-5 / 20)
            noisy = Clip(voice.samples + scaled[RATE:], RATE)
            alone, told = denoise(noisy), denoise(noisy, noise=Clip(scaled[:RATE], RATE))
            rows.append({"noise": name, "no sample": snr(voice, alone), "sample": snr(voice, told)})
            rows[-1] |= {"gain": rows[-1]["sample"] - rows[-1]["no sample"], "coverage": covered(voice, told)}
    show(rows, ["noise"])
    print(f"The most that a sample cost: {-min(row['gain'] for row in rows):.2f} dB\n")


def telephone(folder: Path) -> None:
    """Speech from 300 to 3400 Hz at 8 kHz, in white noise at 5 dB that is cut to that band or is not."""
    generator, rows = np.random.default_rng(0), []
    band = butter(6, [300, 3400], "bandpass", fs=8000, output="sos")
    for voice in _voices(folder):
        narrow = Clip(sosfiltfilt(band, resample(voice, 8000).samples), 8000)
        hiss = generator.normal(size=2 * len(narrow))
        for name, noise in (("whole", hiss), ("cut", sosfiltfilt(band, hiss))):
            found = denoise(trials.add_noise(narrow, 5, generator, Clip(noise, 8000))[0])
            rows.append({"noise": name, "SNR": snr(narrow, found), "coverage": covered(narrow, found)})
    show(rows, ["noise"])


if __name__ == "__main__":
    running.run(__doc__, {part.__name__: part for part in (voicebank, music, clean, ends, hum, telephone)})
