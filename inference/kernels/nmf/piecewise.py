"""The program of an `ISTNMF` with a trained dictionary, run by short Langevin chains on pieces of a few seconds.

Pieces come in a few sizes, so any clip reuses the same compiled code, and they run on all cores.
Single precision is enough here: nothing is subtracted, and the dynamics add noise anyway.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ....audio import Clip
from ....models.distributions.spectrogram import Spectrogram
from ....models.features.frames import Frames
from ....models.features.recording import Analysed
from ...core.program import Program, Values
from ...core.progress import bar
from ...core.threads import thread_map
from ...methods import langevin
from ...results.signal import Signal
from . import framewise
from .starts import rough_factors

TUNING = langevin.Tuning(step=0.35, pool=4)
WARMUP, DRAWS, CHAINS = 14, 24, 2  # rounds of each chain
_SIZES = (64, 128, 192, 256)  # frames
_OVERLAP = 32
_KEPT = 4  # draws of each chain, for drawing signals


def signal(whole: Program, seed: int, progress: bool | None) -> Signal | None:
    """The posterior of the clean signal, in known or coloured noise. None if an edit calls for longer chains."""
    model: Any = whole.model
    scene = model.analyse(*whole.arguments, **whole.inputs)
    frames, total = scene.frames, scene.size[1]
    size = next((size for size in _SIZES if size >= total), _SIZES[-1])
    count = 1 + max(0, -(-(total - size) // (size - _OVERLAP)))
    starts = np.linspace(0, max(0, total - size), count).round().astype(int)
    parts = [slice(start, min(start + size, total)) for start in starts]
    # The noise is guessed once, from the whole clip.
    inputs = whole.inputs or {"noise_spectrum": scene.noise * frames.level}
    program = partial(_piece, whole, frames, size, inputs)
    first = program(parts[0])
    sites, layer = first.sites, model.layer(model.analyse(first.data, **inputs))
    as_cut = "innovations" in sites and sites["innovations"].shape == layer.spread.shape
    if not (as_cut and langevin.is_standard(first) and issubclass(first.family, Spectrogram)):
        return None

    def jobs() -> Iterator[tuple[Any, ...]]:
        for index, part in enumerate(parts):
            # An activation that starts too high sinks slowly, hidden by the noise; one too low is pulled up at once.
            wary = scene._replace(frames=_cut(frames, part, part.stop - part.start), noise=2.5 * scene.noise)
            rough = rough_factors(wary, layer)[1].activations
            start = layer.innovations(np.pad(rough, ((0, 0), (0, size - rough.shape[1])), "edge"))
            evaluate, position = _flattened(program(part), first, {"innovations": start})
            seeds = [
                np.random.SeedSequence([seed, index, chain]).generate_state(4) for chain in range(CHAINS)
            ]
            with jax.enable_x64(False):
                chain = _chain.lower(evaluate, position, seeds[0]).compile()
            yield from ((chain, evaluate, position, one) for one in seeds)

    gain, energy, kept = _Blend(scene.size), _Blend(scene.size[1:]), []
    with bar("denoising", CHAINS * len(parts), progress) as advance:
        for job, result in enumerate(thread_map(lambda job: job[0](*job[1:]), jobs())):
            gain.add(parts[job // CHAINS], result[0])
            energy.add(parts[job // CHAINS], result[1])
            kept.append(result[2])
            advance(1)
    variance = np.maximum(energy.mean - np.mean(gain.mean**2 * scene.power, axis=0), 0)
    sd = np.sqrt(framewise.sample_variance(frames, variance))
    draws = partial(_draws, program, frames, parts, kept)
    return Signal(framewise.filtered(frames, gain.mean), sd, whole.rate, draws)


def _draws(
    program: Callable[[slice], Program],
    frames: Frames,
    parts: list[slice],
    kept: list[Any],
    count: int,
    seed: int,
) -> Float[np.ndarray, "count time"]:
    generator, signals = np.random.default_rng(seed), []
    programs = list(map(program, parts))
    evaluators = [_flattened(one, programs[0], {})[0] for one in programs]
    for _ in range(count):
        gains, spreads = _Blend(frames.transform.values.shape), _Blend(frames.transform.values.shape)
        for index, part in enumerate(parts):
            position = kept[CHAINS * index + generator.integers(CHAINS)][generator.integers(_KEPT)]
            with jax.enable_x64(False):
                gain, noise, _ = jax.device_get(_read(evaluators[index], position))
            gains.add(part, gain)
            spreads.add(part, gain * noise)
        signals.append(framewise.filtered_draw(frames, gains.mean, spreads.mean, generator))
    return np.stack(signals)


def _flattened(program: Program, first: Program, start: Values) -> tuple[Any, Float[np.ndarray, "size"]]:
    """All pieces have the sites of the first."""
    sites = first.sites
    with jax.enable_x64(False):
        return langevin.flattened(program, sites, start, _wiener)


def _piece(whole: Program, frames: Frames, size: int, inputs: Values, part: slice) -> Program:
    hop = frames.transform.hop
    piece = Clip(whole.data.samples[max(0, part.start - 1) * hop : part.stop * hop], whole.rate)
    return Program(whole.model, Analysed.of(piece, _cut(frames, part, size)), inputs)


def _cut(frames: Frames, part: slice, size: int) -> Frames:
    """Some frames, followed by unobserved ones up to this size."""
    padding = (0, size - (part.stop - part.start))
    transform = replace(frames.transform, values=np.pad(frames.transform.values[:, part], ((0, 0), padding)))
    return replace(frames, transform=transform, observed=np.pad(frames.observed[part], padding))


def _wiener(observed: Spectrogram, power: Array) -> tuple[Array, Array, Array]:
    """The Wiener gain, the noise's variance and the power."""
    return observed.signal / observed.mean, observed.noise, power


@jax.jit
def _read(evaluate: Callable[[Array], Any], position: Array) -> tuple[Array, Array, Array]:
    return evaluate(position)[1]


@jax.jit
def _chain(evaluate: Callable[[Array], Any], start: Array, seed: Array) -> tuple[Array, Array, Array]:
    """The mean gain, each frame's mean of E|signal|², and a few draws."""
    key = jax.random.wrap_key_data(seed, impl="rbg")
    positions = langevin.draws(jax.grad(lambda at: evaluate(at)[0]), start, key, TUNING, WARMUP, DRAWS)

    def add(total: Array, position: Array) -> tuple[Array, Array]:
        gain, noise, power = evaluate(position)[1]
        return total + gain, jnp.mean(gain * (noise + gain * power), axis=0)

    total, energies = lax.scan(add, jnp.zeros_like(evaluate(start)[1][0]), positions)
    return (
        total / DRAWS,
        energies.mean(axis=0),
        positions[np.linspace(DRAWS - 1, 0, _KEPT, False).astype(int)],
    )


class _Blend:
    """An average over overlapping pieces, each of which fades in and out."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.total, self._weight = np.zeros(shape), np.zeros(shape[-1])

    def add(self, part: slice, values: np.ndarray) -> None:
        place = np.arange(part.stop - part.start) + 0.5
        fade = np.minimum(1, np.minimum(place, place[::-1]) / _OVERLAP)
        self.total[..., part] += fade * values[..., : len(fade)]
        self._weight[part] += fade

    @property
    def mean(self) -> np.ndarray:
        return self.total / self._weight
