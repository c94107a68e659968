"""`ISTNMF` with a trained dictionary, averaged by Langevin dynamics, in pieces of a few seconds.

Pieces come in a few sizes, so any clip reuses the same compiled code, and they run on all cores.
Single precision is enough here: nothing is subtracted, and the dynamics add noise anyway.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ....models import ISTNMF
from ....models.features.frames import FLOOR, Scene
from ....models.parts.activations import Layer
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


class Piece(NamedTuple):
    power: Float[np.ndarray, "frequency frames"]
    weight: Float[np.ndarray, "frames"]  # zero for padding
    noise: Float[np.ndarray, "frequency 1"]  # the part that is fixed


def gradient(
    layer: Layer, piece: Piece, innovations: Float[Array, "factors terms"]
) -> Float[Array, "factors terms"]:
    """Of minus the program's log-likelihood. A bin far above its variance pulls no harder than at 20 dB."""
    variance, pull_back = jax.vjp(
        lambda at: layer.atoms @ layer.activations(at, len(piece.weight)), innovations
    )
    precision = 1 / (variance + piece.noise)
    return pull_back(piece.weight * precision * (1 - jnp.minimum(piece.power * precision, 100)))[0]


def signal(model: ISTNMF, scene: Scene, seed: int, progress: bool | None) -> Signal:
    """The posterior of the clean signal. The noise must be known, or coloured."""
    assert scene.noise is not None
    assert scene.power is not None
    size = next((size for size in _SIZES if size >= scene.frame_count), _SIZES[-1])
    count = 1 + max(0, -(-(scene.frame_count - size) // (size - _OVERLAP)))
    starts = np.linspace(0, max(0, scene.frame_count - size), count).round().astype(int)
    parts = [slice(start, min(start + size, scene.frame_count)) for start in starts]
    speech = model.layer(scene.frames, size)
    drifts = model.noise == "coloured"
    layer = single(speech.join(model.noise_layer(scene, size)) if drifts else speech)
    fixed = np.broadcast_to(
        (0 * scene.noise if drifts else scene.noise)[:, None] + FLOOR, (len(scene.power), 1)
    )
    components = len(speech.mean)

    def piece_at(part: slice) -> Piece:
        padding = (0, size - (part.stop - part.start))
        weight = np.pad(scene.frames.weight * scene.frames.observed[part], padding)
        return single(Piece(np.pad(scene.power[:, part], ((0, 0), padding)), weight, fixed))  # type: ignore[index]

    # An activation that starts too high sinks slowly, since the noise hides it; one too low is pulled up at once.
    wary = scene._replace(noise=2.5 * scene.noise)

    def jobs() -> Iterator[tuple[Piece, np.ndarray, np.ndarray]]:
        for index, part in enumerate(parts):
            rough = rough_factors(wary, speech, part)[1].activations
            start = np.zeros_like(layer.spread)
            start[: len(speech.spread)] = speech.innovations(
                np.pad(rough, ((0, 0), (0, size - rough.shape[1])), "edge")
            )
            for chain in range(CHAINS):
                yield piece_at(part), start, np.random.SeedSequence([seed, index, chain]).generate_state(4)

    with jax.enable_x64(False):
        shapes = (piece_at(parts[0]), layer.spread, np.zeros(4, np.uint32))
        chain = _chain.lower(layer, components, *shapes).compile()
    gain, energy, kept = _Blend(scene.power.shape), _Blend(scene.power.shape[1:]), []
    with bar("denoising", CHAINS * len(parts), progress) as advance:
        for job, result in enumerate(thread_map(lambda job: chain(layer, *job), jobs())):
            gain.add(parts[job // CHAINS], result[0])
            energy.add(parts[job // CHAINS], result[1])
            kept.append(result[2])
            advance(1)
    variance = np.maximum(energy.mean - np.mean(gain.mean**2 * scene.power, axis=0), 0)

    def draws(count: int, seed: int) -> Float[np.ndarray, "count time"]:
        generator, signals = np.random.default_rng(seed), []
        for _ in range(count):
            gains, spreads = _Blend(gain.total.shape), _Blend(gain.total.shape)
            for index, part in enumerate(parts):
                innovations = kept[CHAINS * index + generator.integers(CHAINS)][generator.integers(_KEPT)]
                one_gain, noise = map(np.asarray, _wiener(layer, components, piece_at(part), innovations))
                gains.add(part, one_gain)
                spreads.add(part, one_gain * noise)
            signals.append(framewise.filtered_draw(scene.frames, gains.mean, spreads.mean, generator))
        return np.stack(signals)

    sd = np.sqrt(framewise.sample_variance(scene.frames, variance))
    return Signal(framewise.filtered(scene.frames, gain.mean), sd, scene.frames.transform.rate, draws)


def single(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), tree)


@partial(jax.jit, static_argnums=1)
def _wiener(layer: Layer, components: int, piece: Piece, innovations: Array) -> tuple[Array, Array]:
    """The Wiener gain and the noise variance. The first `components` atoms are the signal's."""
    activations = layer.activations(innovations, len(piece.weight))
    speech = layer.atoms[:, :components] @ activations[:components]
    noise = layer.atoms[:, components:] @ activations[components:] + piece.noise
    return speech / (speech + noise), noise


@partial(jax.jit, static_argnums=1)
def _chain(
    layer: Layer, components: int, piece: Piece, start: Array, seed: Array
) -> tuple[Array, Array, Array]:
    """The mean gain, each frame's mean of E|signal|², and a few draws."""
    key = jax.random.wrap_key_data(seed, impl="rbg")
    positions = langevin.draws(partial(gradient, layer, piece), start, key, TUNING, WARMUP, DRAWS)

    def add(total: Array, innovations: Array) -> tuple[Array, Array]:
        gain, noise = _wiener(layer, components, piece, innovations)
        return total + gain, jnp.mean(gain * (noise + gain * piece.power), axis=0)

    total, energies = lax.scan(add, jnp.zeros_like(piece.power), positions)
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
