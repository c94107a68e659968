"""The program of an `ISTNMF` with a trained dictionary, run by short Langevin chains on pieces of a few seconds.

Pieces come in a few sizes, so any clip reuses the same compiled code, and they run on all cores.
Single precision is enough here: nothing is subtracted, and the dynamics add noise anyway.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from ....audio import Clip
from ....models import ISTNMF
from ....models.distributions.spectrogram import Spectrogram
from ....models.features.frames import Scene
from ....models.features.recording import Analysed
from ...core.program import Program, Values
from ...methods import langevin
from ...methods.engine import Chain, Engine, Kernel, Schedule
from ...progress import bar
from .starts import rough_factors
from .wiener import FADE, Blend, Grid, Wiener

TUNING = langevin.Tuning(step=0.35, pool=4, adaptation=0.025)
CHAINS = 2
SCHEDULE = Schedule(warmup=14, draws=12)  # in rounds
_SIZES = (64, 128, 192, 256)  # frames
_KEPT = 4  # draws of each chain, for drawing signals


class _Bins(NamedTuple):
    """Under one draw, or averaged over a chain's."""

    gain: Any
    squared_gain: Any
    spread: Any


class _Piece(NamedTuple):
    """A chain's context. `evaluate` is from `langevin.flattened`."""

    evaluate: Callable[[Array], tuple[Array, _Bins]]
    warmup: np.int32


def _kernel(piece: _Piece) -> Kernel:
    gradient = jax.grad(lambda at: piece.evaluate(at)[0])
    found = langevin.kernel(lambda *_: gradient, TUNING, piece.warmup)
    return found._replace(describe=lambda _, position: (piece.evaluate(position)[1], position))


_ENGINE = Engine(_kernel, double=False)


def wiener_posterior(
    model: ISTNMF, clip: Clip, inputs: Values, seed: int, progress: bool | None
) -> Wiener | None:
    """The Wiener filter's posterior, in known or unknown noise. None if an edit calls for longer chains."""
    whole = Program(model, clip, inputs)
    scene = _scene(whole)
    frames, total = scene.frames, scene.size[1]
    size = next((size for size in _SIZES if size >= total), _SIZES[-1])
    count = 1 + max(0, -(-(total - size) // (size - FADE)))
    starts = np.linspace(0, max(0, total - size), count).round().astype(int)
    parts = [slice(start, min(start + size, total)) for start in starts]
    program = partial(_piece, whole, scene, size)
    first = program(parts[0])
    if not _is_quick(first):
        return None

    def chains() -> Iterator[Chain]:
        for index, part in enumerate(parts):
            chain = _chain(program(part), first, part.stop - part.start)
            yield from (chain._replace(key=_key(seed, index, number)) for number in range(CHAINS))

    blends, kept = [Blend(scene.size) for _ in range(3)], []
    with bar("denoising", CHAINS * len(parts) * SCHEDULE.steps, progress) as advance:
        for index, draws in enumerate(_ENGINE.run(chains(), advance)):
            bins, positions = draws.described
            for blend, values in zip(blends, bins, strict=True):
                blend.add(parts[index // CHAINS], values.mean(axis=0))
            kept.append(positions[np.linspace(len(positions) - 1, 0, _KEPT, endpoint=False).astype(int)])
    gain, squared, spread = (blend.mean for blend in blends)
    sampler = partial(_draws, program, scene.size, parts, kept)
    return Wiener(frames, gain, spread, np.maximum(squared - gain**2, 0), sampler)


def _scene(program: Program) -> Scene:
    return program.model.analyse(*program.arguments, **program.inputs)  # type: ignore[attr-defined]


def _is_quick(piece: Program) -> bool:
    sites, process = piece.sites, piece.model.activation_prior(_scene(piece))  # type: ignore[attr-defined]
    as_cut = "innovations" in sites and sites["innovations"].shape == process.spread.shape
    return as_cut and langevin.is_standard(piece) and issubclass(piece.family, Spectrogram)


def _key(*entropy: int) -> np.ndarray:
    return np.random.SeedSequence(entropy).generate_state(4)


def _chain(piece: Program, first: Program, filled: int) -> Chain:
    """At the start of a piece, of which the first `filled` frames are no padding. It lacks a key of its own."""
    scene = _scene(piece)
    process, size = piece.model.activation_prior(scene), scene.size[1]  # type: ignore[attr-defined]
    unpadded = scene._replace(frames=scene.frames.cut(slice(0, filled), filled))
    rough = rough_factors(unpadded, process, wary=True)[1].activations
    start = process.innovations(np.pad(rough, ((0, 0), (0, size - filled)), "edge"))
    evaluate, position = _flattened(piece, first, {"innovations": start})
    return _ENGINE.begin(_Piece(evaluate, np.int32(SCHEDULE.warmup)), position, _key(0), SCHEDULE)


def _draws(
    program: Callable[[slice], Program],
    shape: tuple[int, int],
    parts: list[slice],
    kept: list[Any],
    count: int,
    generator: np.random.Generator,
) -> Iterator[tuple[Grid, Grid]]:
    programs = list(map(program, parts))
    evaluators = [_flattened(one, programs[0], {})[0] for one in programs]
    for _ in range(count):
        gains, spreads = Blend(shape), Blend(shape)
        for index, part in enumerate(parts):
            position = kept[CHAINS * index + generator.integers(CHAINS)][generator.integers(_KEPT)]
            with jax.enable_x64(False):
                bins = jax.device_get(_read(evaluators[index], position))
            gains.add(part, bins.gain)
            spreads.add(part, bins.spread)
        yield gains.mean, spreads.mean


def _flattened(program: Program, first: Program, start: Values) -> tuple[Any, Float[np.ndarray, "size"]]:
    """All pieces have the sites of the first."""
    sites = first.sites
    with jax.enable_x64(False):
        return langevin.flattened(program, sites, start, _wiener)


def _piece(whole: Program, scene: Scene, size: int, part: slice) -> Program:
    """The noise is surveyed once, in the whole clip."""
    frames, inputs = scene.frames.cut(part, size), whole.inputs
    if not inputs and frames.background is None:
        inputs = {"noise_spectrum": scene.noise * frames.level}  # type: ignore[operator]
    places, hop = np.arange(scene.size[1])[part], frames.transform.hop
    piece = Clip(whole.data.samples[max(0, places[0] - 1) * hop : (places[-1] + 1) * hop], whole.rate)
    return Program(whole.model, Analysed.of(piece, frames), inputs)


def _wiener(observed: Spectrogram, power: Array) -> _Bins:
    gain = observed.signal / observed.mean
    return _Bins(gain, gain**2, gain * observed.noise)


@jax.jit
def _read(evaluate: Callable[[Array], Any], position: Array) -> _Bins:
    return evaluate(position)[1]
