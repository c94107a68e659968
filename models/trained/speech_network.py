"""The network that gives `LearnedSpeech` its prior."""

from functools import cache
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from jaxtyping import Float
from threadpoolctl import threadpool_limits

from ...audio.output import PathLike
from ..features.rounding import steady_rounding
from ..features.surroundings import BANDS, BINS, FEATURES, FRAMES, Inputs, Surroundings
from . import netcdf

Weights = dict[str, Float[Array, "inputs outputs"]]

STATES = 3
_MEMORY, _SCENE, _BAND, _HIDDEN = 128, 256, 12, 64
_LAYERS = {  # each matrix has one more row, for the bias
    "entry": (2 * BANDS, _MEMORY),
    "forward_input": (_MEMORY, 3 * _MEMORY),
    "forward_state": (_MEMORY, 3 * _MEMORY),
    "backward_input": (_MEMORY, 3 * _MEMORY),
    "backward_state": (_MEMORY, 3 * _MEMORY),
    "scene": (2 * _MEMORY, _SCENE),
    "bands": (_SCENE, BANDS * _BAND),
    "first": (FEATURES, _HIDDEN),
    "context": (_BAND, _HIDDEN),
    "second": (_HIDDEN, _HIDDEN),
    "states": (_HIDDEN, 3 * STATES),
    "kind": (_SCENE, 64),
    "speech": (64, 1),
}


def prior(
    power: Float[np.ndarray, "frequency frames"], noise: Float[np.ndarray, "#frequency"] | None, known: bool
) -> tuple[Float[np.ndarray, "3 frequency frames states"], float]:
    """As `predict`, but for the logarithms, under the shipped weights. Fewer than `FRAMES` frames are repeated."""
    size, count = power.shape
    chunks = (np.arange(start, start + BINS).clip(max=size - 1) for start in range(0, size, BINS))
    with threadpool_limits(1):  # for one rounding on any number of cores
        around = Surroundings(power[:, np.arange(FRAMES) % count], noise, known)
        logs, odds = zip(*(_compiled()(shipped(), around.of(bins)) for bins in chunks), strict=True)
    tables = np.exp(np.moveaxis(np.concatenate(logs, axis=2), 1, -1)[:, :size, :count])
    if known:
        tables[2] = noise
    return tables, float(odds[0])


def predict(
    weights: Weights, inputs: Inputs
) -> tuple[Float[Array, "3 states bins frames"], Float[Array, ""]]:
    """The logs of each state's probability and variances of speech and noise, and the log odds of speech.

    Those odds are that the foreground is speech, and not music or some other sound.
    """
    scene = _scene(weights, jnp.asarray(inputs.bands))
    bands = _dense(weights["bands"], scene).reshape(len(scene), BANDS, _BAND)
    hidden = _dense(weights["first"], jnp.moveaxis(inputs.features, 0, -1))
    hidden += _dense(weights["context"], jnp.einsum("fb,tbc->ftc", inputs.place, bands))
    hidden = jax.nn.relu(_dense(weights["second"], jax.nn.relu(hidden)))
    outputs = jnp.moveaxis(_dense(weights["states"], hidden), -1, 0)
    odds, speech, noise = outputs.reshape(3, STATES, *inputs.reference.shape)
    # States start apart: mostly noise, both, and mostly speech.
    apart = jnp.linspace(-1.5, 1.5, STATES)[:, None, None]
    variances = (inputs.reference + 14 * jnp.tanh(one / 7) for one in (speech + apart, noise - apart))
    kind = jax.nn.relu(_dense(weights["kind"], scene)).mean(axis=0)
    return jnp.stack([jax.nn.log_softmax(odds, axis=0), *variances]), _dense(weights["speech"], kind)[0]


@cache
def _compiled() -> Any:
    return jax.jit(predict, compiler_options=steady_rounding())


def _dense(matrix: Float[Array, "inputs outputs"], values: Float[Array, "*lead inputs"]) -> Array:
    return (values.reshape(-1, values.shape[-1]) @ matrix[:-1] + matrix[-1]).reshape(*values.shape[:-1], -1)


def _scene(weights: Weights, bands: Float[Array, "frames bands"]) -> Float[Array, "frames scene"]:
    """What the frames before each, and those after it, say of it. Two gated recurrent units carry that."""
    entry = jnp.tanh(_dense(weights["entry"], bands))

    def carried(way: str) -> Float[Array, "frames memory"]:
        matrix = weights[f"{way}_state"][:-1]

        def step(state: Array, drive: Array) -> tuple[Array, Array]:
            (reset, update, new), own = jnp.split(drive, 3), jnp.split(state @ matrix, 3)
            candidate = jnp.tanh(new + jax.nn.sigmoid(reset + own[0]) * own[2])
            return state + jax.nn.sigmoid(update + own[1] - 1) * (candidate - state), state

        drives = _dense(weights[f"{way}_input"], entry)
        return jax.lax.scan(step, jnp.zeros(_MEMORY, drives.dtype), drives, reverse=way == "backward")[1]

    return jax.nn.relu(_dense(weights["scene"], jnp.hstack([carried("forward"), carried("backward")])))


def untrained(generator: np.random.Generator) -> Weights:
    gains = {"first": 1.4, "second": 1.4, "scene": 1.4, "states": 0.2, "context": 0.5}
    return {
        name: jnp.asarray(
            np.pad(generator.normal(0, gains.get(name, 1) / size[0] ** 0.5, size), ((0, 1), (0, 0))),
            np.float32,
        )
        for name, size in _LAYERS.items()
    }


def save(path: PathLike, weights: Weights) -> None:
    arrays = {name: ((f"{name}_in", f"{name}_out"), np.asarray(one)) for name, one in weights.items()}
    netcdf.write(path, "speech network", {"weights": xr.Dataset(arrays)}, {})


@cache
def shipped() -> Weights:
    groups, _ = netcdf.read(Path(__file__).with_name("speech_network.nc"), "speech network")
    return {name: groups["weights"][name].values for name in _LAYERS}  # type: ignore[misc]
