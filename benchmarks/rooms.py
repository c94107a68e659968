"""`separate` in rooms, told only the number of talkers, beside the methods of pyroomacoustics.

python benchmarks/rooms.py DATA_DIR [--only live close short noisy count]
"""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import running
from audiobayes.audio import Clip, istft, load, stft
from audiobayes.evaluation import baselines, coverage, sdr
from audiobayes.evaluation.papers import mixtures, trials
from audiobayes.models import LocalGaussian
from audiobayes.tasks import separate
from audiobayes.tasks.sources.mixing_choice import count_sources
from restoration import show
from scenes import Scene, simulated
from scipy.optimize import linear_sum_assignment

RATE = trials.RATE


def sisec(folder: Path) -> list[Scene]:
    scenes = []
    for path in sorted((folder / "sisec").glob("*_mix.flac")):
        name = path.stem.removesuffix("_mix")
        images = [load(part, rate=RATE).samples for part in sorted(path.parent.glob(f"{name}_sim_*"))]
        scenes.append(Scene(name, np.array(images), None))
    return scenes


def close_scenes(folder: Path) -> list[Scene]:
    """Other voices and rooms than those that the defaults were tuned on."""
    cases = [(talkers, decay) for talkers in (2, 3, 4) for decay in (0.13, 0.19, 0.25)]
    voices = trials.voices(folder)
    return [simulated(voices, talkers, 0.05, decay, 100 + at) for at, (talkers, decay) in enumerate(cases)]


def peers(clip: Clip, count: int) -> dict[str, np.ndarray]:
    """Each method's images. AuxIVA and ILRMA need as many microphones as talkers."""
    from pyroomacoustics import bss

    transform = stft(clip, 2048, 512)
    scale = abs(transform.values).std()
    spectra = transform.values.T / scale
    np.random.seed(0)  # noqa: NPY002  (pyroomacoustics draws its start from the global generator)
    found = {"FastMNMF2": bss.fastmnmf2(spectra, n_src=count, n_iter=100, n_components=8, mic_index="all")}
    for name, method in {"AuxIVA": bss.auxiva, "ILRMA": bss.ilrma}.items() if count == 2 else ():
        apart = method(spectra, n_iter=100, proj_back=False)
        found[name] = np.array([apart * bss.projection_back(apart, spectra[..., at]).conj() for at in (0, 1)])
    return (
        {"the mixture, shared equally": np.array([clip.samples / count] * count)}
        | clusterings(clip, count)
        | {
            name: np.array(
                [
                    istft(replace(transform, values=scale * one)).samples
                    for one in images.transpose(3, 0, 2, 1)
                ]
            )
            for name, images in found.items()
        }
    )


def clusterings(clip: Clip, count: int) -> dict[str, np.ndarray]:
    found = {
        "DUET, for 1 m": baselines.duet(clip, count, delay_ms=3.2),
        "DUET, for 5 cm": baselines.duet(clip, count, delay_ms=0.16, top_hz=3400),
        "DUET, for panning": baselines.duet(clip, count, delay_ms=5.0, top_hz=8000, widest=12),
        "cACGMM": baselines.cacgmm(clip, count),
    }
    return {name: np.array([one.samples for one in parts]) for name, parts in found.items()}


def scores(scene: Scene, images: np.ndarray) -> tuple[dict[str, Any], np.ndarray]:
    """Under the best matching of images to talkers, which is returned too. The image SDR forgives no filter."""
    errors = np.sum((scene.images[:, None] - images) ** 2, axis=(2, 3))
    table = 10 * np.log10(np.sum(scene.images**2, axis=(1, 2))[:, None] / errors)
    truth, order = linear_sum_assignment(table, maximize=True)
    dry = {} if scene.dry is None else {"dry SDR": sdr(list(scene.dry), list(images[order, 0])).mean()}
    return {"talkers": len(order), "image SDR": table[truth, order].mean()} | dry, order


def ours(scene: Scene, clip: Clip, **options: Any) -> dict[str, Any]:
    found = separate(clip, sources=len(scene.images), progress=False, **options)
    row, order = scores(scene, np.array([image.mean for image in found.images]))
    covered = np.mean(
        [coverage(truth, found.images[at]) for truth, at in zip(scene.images, order, strict=True)]
    )
    return row | {"coverage": covered, "full rank": found.mixing == "full rank"}


def compared(scenes: list[Scene]) -> list[dict[str, Any]]:
    rows = []
    for scene in scenes:
        own = [{"method": "ours"} | ours(scene, scene.clip)]
        for name, images in peers(scene.clip, len(scene.images)).items():
            own.append({"method": name} | scores(scene, images)[0])
        rows += [row | ({"scene": scene.name} if scene.dry is None else {}) for row in own]
    return rows


def live(folder: Path) -> None:
    show(compared(sisec(folder)), ["scene", "method"])


def close(folder: Path) -> None:
    show(compared(close_scenes(folder)), ["talkers", "method"])


def short(folder: Path) -> None:
    """Three talkers, for other lengths than 10 s. At 30 s the window is chosen, beside each fixed one."""
    rows = []
    for scene in close_scenes(folder)[3:6]:
        for seconds in (2, 5):
            part = Scene(scene.name, scene.images[..., : seconds * RATE], scene.dry[:, : seconds * RATE])
            rows.append({"seconds": seconds, "window": "default"} | ours(part, part.clip))
    for decay in (0.13, 0.25, 0.5):
        scene = simulated(trials.voices(folder), 3, 0.05, decay, 200, 30.0)
        for window in (None, 0.128, 0.256):
            model = LocalGaussian(full_rank=True, window_s=window)
            rows.append(
                {"seconds": 30, "window": f"{window} for {decay}"} | ours(scene, scene.clip, model=model)
            )
    show(rows, ["seconds", "window"])


def noisy(folder: Path) -> None:
    """Three talkers, with white noise in each microphone."""
    generator, rows = np.random.default_rng(0), []
    for scene in close_scenes(folder)[3:6]:
        for level in (30, 20, 10):
            clean = scene.clip.samples
            clip = Clip(clean + generator.normal(0, clean.std() * 10 ** (-level / 20), clean.shape), RATE)
            for noise in ("fixed", "inferred"):
                row = ours(scene, clip, model=LocalGaussian(full_rank=True, noise=noise))
                rows.append(row | {"SNR": level, "noise": noise})
    show(rows, ["SNR", "noise"])


def count(folder: Path) -> None:
    groups = {
        "live": [(scene.clip, len(scene.images)) for scene in sisec(folder)],
        "close": [(scene.clip, len(scene.images)) for scene in close_scenes(folder)],
    }
    for mix in mixtures.mixtures(folder, 8, 10.0, 1):
        groups.setdefault(f"{mix.kind} {mix.content}", []).append((mix.clip, 3))
    for name, cases in groups.items():
        print(name, "(true, counted):", *((truth, count_sources(clip)) for clip, truth in cases))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    running.run(__doc__, {part.__name__: part for part in (live, close, short, noisy, count)})
