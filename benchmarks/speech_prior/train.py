"""Train the network that ships as models/trained/speech_network.nc, and write it there.

python benchmarks/speech_prior/train.py DATA_DIR
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from audiobayes.models.features.surroundings import BINS, Inputs, Surroundings
from audiobayes.models.trained import speech_network
from audiobayes.models.trained.speech_network import Weights
from jax import Array
from mixtures import Mixer
from sounds import reels

SHIPPED = Path(__file__).parents[2] / "models" / "trained" / "speech_network.nc"
BATCH, CHOSEN = 8, 32
STAGES = ((24000, 3e-3, (1.0, 0.1, 1.0, 0.0, 0.3)), (12000, 1.5e-3, (1.0, 0.1, 1.0, 1.5, 0.3)))
"""The steps, the highest learning rate, and the weight of each of the `losses`."""
_DENSITY = 1 / (np.arange(BINS) + 30) / np.sum(1 / (np.arange(BINS) + 30))


def example(mixer: Mixer) -> tuple[Inputs, dict[str, Any]]:
    """A mixture, seen at a few bins. The low ones, which hold the power, are chosen most often."""
    one = mixer()
    bins = np.searchsorted(np.cumsum(_DENSITY), (np.arange(CHOSEN) + mixer.random.random(CHOSEN)) / CHOSEN)
    noisy = (one.wanted + one.noise).T
    truth = {
        "noisy": noisy[bins],
        "wanted": one.wanted.T[bins],
        "importance": np.float32(1 / _DENSITY[bins, None]),
        "known": np.float32(one.sample[0] if one.known else 0),
        "speech": np.float32(one.speech),
        "separable": np.float32(one.separable),
    }
    return Surroundings(noisy.real**2 + noisy.imag**2, one.sample, one.known).of(bins), truth


def losses(weights: Weights, inputs: Inputs, truth: dict[str, Array]) -> Array:
    """Of the wanted sound under the posterior; the mixture under the prior; the mean's waveform and loudness; the kind.

    The first counts for more in bins of large error, since those make up the error of the waveform.
    """
    (prior, speech, noise), odds = speech_network.predict(weights, inputs)
    noisy, wanted = truth["noisy"], truth["wanted"]
    power, overlap = noisy.real**2 + noisy.imag**2, noisy.real * wanted.real + noisy.imag * wanted.imag
    rest = (noisy.real * wanted.imag - noisy.imag * wanted.real) ** 2 / (power + 1e-20)
    floor = 1e-7 * power.mean() + 1e-12
    speech, noise = jnp.exp(speech), jnp.where(truth["known"] > 0, truth["known"], jnp.exp(noise))
    total = speech + noise + floor

    def squared_error(gain: Array) -> Array:
        return (gain * power - overlap) ** 2 / (power + 1e-20) + rest

    def loudness_error(gain: Array) -> Array:
        heard, meant = ((one + 1e3 * floor) ** 0.2 for one in (gain**2 * power, jnp.abs(wanted) ** 2))
        return jnp.mean((heard - meant) ** 2) + 1e-6

    joint = prior - jnp.log(total) - power / total
    evidence = jax.nn.logsumexp(joint, axis=0)
    gain, spread = speech / total, speech / total * noise + floor
    density = jax.nn.logsumexp(joint - evidence - jnp.log(spread) - squared_error(gain) / spread, axis=0)
    posterior = jnp.exp(joint - evidence)
    mean = jnp.sum(posterior * gain, axis=0)
    variance = jnp.sum(posterior * (spread + (gain - mean) ** 2 * power), axis=0)
    emphasis = jax.lax.stop_gradient(jnp.sqrt(variance * truth["importance"]))
    error, removed = (jnp.mean(truth["importance"] * squared_error(one)) for one in (mean, jnp.ones(())))
    separation = [
        -jnp.sum(emphasis * (density + jax.lax.stop_gradient(jnp.log(variance)))) / emphasis.sum(),
        -jnp.mean(evidence + inputs.reference),
        jnp.log(error / removed + 0.01),
        jnp.log(loudness_error(mean) / loudness_error(jnp.ones(())) + 0.03),
    ]
    kind = optax.sigmoid_binary_cross_entropy(odds, truth["speech"])
    return jnp.append(truth["separable"] * jnp.stack(separation), kind)


def trained(
    weights: Weights, mixer: Mixer, steps: int, rate: float, shares: tuple[float, ...]
) -> Iterator[tuple[Weights, Array]]:
    schedule = optax.warmup_cosine_decay_schedule(0, rate, 100, steps, 3e-5)
    optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.adamw(schedule, b2=0.99, weight_decay=0.02))
    state = optimiser.init(weights)

    @jax.jit
    def step(weights: Weights, state: Any, batch: Any) -> tuple[Weights, Any, Array]:
        def loss(weights: Weights) -> tuple[Array, Array]:
            each = jax.vmap(losses, (None, 0, 0))(weights, *batch).mean(axis=0)
            return each @ jnp.array(shares), each

        gradient, each = jax.grad(loss, has_aux=True)(weights)
        updates, state = optimiser.update(gradient, state, weights)
        return optax.apply_updates(weights, updates), state, each

    for _ in range(steps):
        batch = jax.tree.map(lambda *each: np.stack(each), *(example(mixer) for _ in range(BATCH)))
        weights, state, each = step(weights, state, batch)
        yield weights, each


if __name__ == "__main__":
    random = np.random.default_rng(0)
    mixer, latest = Mixer(reels(Path(sys.argv[1]), random), random), speech_network.untrained(random)
    for stage in STAGES:
        for count, found in enumerate(trained(latest, mixer, *stage)):
            latest, each = found
            if count % 500 == 0:
                print(count, np.round(each, 2), flush=True)
    speech_network.save(SHIPPED, latest)
