"""Training the atoms and the activation prior of IS-tNMF by stochastic EM.

Each segment keeps a Langevin chain over its activations. The M-step is a multiplicative update of
the atoms, and the moments of the log activations for their prior. A mode would not do in place of
draws: its activations are far smoother and closer together than those that the prior must describe.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy.fft
from jax import Array, lax
from jaxtyping import Float

from ....audio import Clip, InputError
from ....models import ISTNMF
from ....models.distributions.spectrogram import Spectrogram
from ....models.parts import priors
from ....models.parts.activations import ActivationPrior, bumps, modulations
from ....models.parts.nmf import TemporalModel
from ...core.program import Program, Values
from ...core.reading import Reading, read
from ...methods import langevin
from ...methods.choice import refusal
from ...progress import bar
from ...threads import thread_map
from . import multiplicative, piecewise
from .multiplicative import Problem

MODULATION_HZ = np.array([0, 0.4, 1, 2, 4, 7, 11, 16, 23])
_STEPS = 15  # of each chain between M-steps
_GROUPS = 4  # of segments, for the cores to share
_SEED_FRAMES = 8000


class Segment(NamedTuple):
    power: Float[np.ndarray, "frequency frames"]
    weight: Float[np.ndarray, "frames"]  # zero for padding
    noise: Float[np.ndarray, "frequency 1"]  # the part that is fixed


def _gradient(
    process: ActivationPrior, piece: Segment, innovations: Float[Array, "factors terms"]
) -> Float[Array, "factors terms"]:
    """Of minus the program's log density. A bin far above its variance pulls no harder than at 20 dB."""
    variance, pull_back = jax.vjp(
        lambda at: process.atoms @ process.activations(at, len(piece.weight)), innovations
    )
    precision = 1 / (variance + piece.noise)
    return (
        innovations + pull_back(piece.weight * precision * (1 - jnp.minimum(piece.power * precision, 100)))[0]
    )


def _in_single_precision(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), tree)


@read.register
def _(model: ISTNMF, reading: Reading) -> None:
    """Training learns the atoms and the activations' prior in place of the settings', so it follows no edit at all."""
    scene = model.analyse(*reading.program.arguments, **reading.program.inputs)
    process, (bins, frames) = TemporalModel.activation_prior(model, scene), scene.size

    def likelihood(values: Values) -> Spectrogram:
        signal = priors.power(values["atom_db"]) @ process.activations(values["innovations"], frames)
        return Spectrogram(signal, np.reshape(scene.noise, (-1, 1)), scene.frames)  # type: ignore[arg-type]

    reading.latent("atom_db", priors.normal(model.atom_db), (bins, model.components))
    reading.latent("innovations", dist.Normal(), process.spread.shape)
    reading.observed("power", likelihood, scene.power)


def can_train(model: ISTNMF, clip: Clip, inputs: Values, others: Sequence[str] | None) -> bool:
    """Given `others`, which are the methods that will work, an edited program is refused with an error."""
    with jax.enable_x64(True):
        strays = Reading(Program(replace(model, noise="white"), clip, inputs)).strays()
    if strays and others is not None:
        raise InputError(refusal(f"{model!r} cannot be trained by 'em'", strays, others))
    return not strays


def train_prior(
    segments: Iterable[Segment],
    components: int,
    frame_rate: float,
    rounds: int,
    seed: int,
    progress: bool | None,
) -> tuple[ActivationPrior, Float[np.ndarray, "modulations"], Float[np.ndarray, "factors modulations"]]:
    """The activations' prior, some rates of modulation in Hz, and its factors' spectral densities at those."""
    pieces = jax.tree.map(lambda *parts: np.stack(parts), *map(_in_single_precision, segments))
    frames = pieces.weight.shape[1]
    hz = modulations(frames, frame_rate)
    atoms, paths = _plain_nmf(pieces, components, seed)
    mean = paths.mean(axis=(0, 2))
    series = scipy.fft.dct(paths - mean[:, None], norm="ortho")[..., : len(hz)] / (1 + (hz / 15) ** 2)
    process, density, innovations = _fit_prior(atoms, mean, series, hz)
    states = _in_single_precision(jax.vmap(langevin.init)(jnp.asarray(innovations)))

    groups = np.arange(-(-len(paths) // _GROUPS) * _GROUPS).reshape(_GROUPS, -1) % len(paths)
    seeds = np.random.default_rng(seed).integers(2**32, size=(rounds, *groups.shape, 4), dtype=np.uint32)

    def job(group: int, index: int) -> tuple[Any, ...]:
        return process, *jax.tree.map(lambda leaf: leaf[groups[group]], (pieces, states)), seeds[index, group]

    with jax.enable_x64(False):
        expect = _expect.lower(*job(0, 0)).compile()
    with bar("training", rounds, progress) as advance:
        for index in range(rounds):
            results = list(
                thread_map(lambda one: expect(*one), [job(group, index) for group in range(_GROUPS)])
            )
            states = jax.tree.map(
                lambda *parts: np.concatenate(parts)[: len(paths)], *(state for state, _ in results)
            )
            if index >= 2:  # the chains first leave their rough start
                up, down = np.sum([pulls for _, pulls in results], axis=0)
                process, density, states = _maximise(
                    process, states, (up + 1e-12) / (down + 1e-12), frames, hz
                )
            advance(1)
    return process, MODULATION_HZ, density / frame_rate


def _plain_nmf(
    pieces: Segment, components: int, seed: int
) -> tuple[np.ndarray, Float[np.ndarray, "segments components frames"]]:
    """Atoms from a sample of frames, and every segment's log activations under them."""
    floor, observed = pieces.noise[0].astype(float), pieces.weight > 0
    chosen = np.random.default_rng(seed).permutation(np.argwhere(observed))[:_SEED_FRAMES]
    power = pieces.power[chosen[:, 0], :, chosen[:, 1]].T.astype(float)
    problem = Problem(
        power, np.ones(len(chosen), bool), 1.0, floor, multiplicative.flat("atoms", "activations")
    )
    first = multiplicative.first_guess(problem, multiplicative.seed_atoms(power, components, seed))
    atoms = multiplicative.iterate(problem, first, 50).atoms + 1e-12
    atoms = atoms / atoms.mean(axis=0) + 1e-6

    def path(power: np.ndarray) -> np.ndarray:
        one = problem._replace(power=power, observed=np.ones(power.shape[1], bool)).holding(["atoms"])
        return np.log(
            multiplicative.iterate(one, multiplicative.first_guess(one, atoms), 12).activations
            + 0.01 * floor.mean()
        )

    return atoms, np.stack(list(thread_map(path, pieces.power)))


@jax.jit
def _expect(
    process: ActivationPrior, pieces: Segment, states: langevin.State, seeds: Array
) -> tuple[langevin.State, Array]:
    def one(pulls: Array, inputs: tuple[Segment, langevin.State, Array]) -> tuple[Array, langevin.State]:
        piece, state, seed = inputs
        key = jax.random.wrap_key_data(seed, impl="rbg")
        state = langevin.advance(
            partial(_gradient, process, piece), state, key, piecewise.TUNING, True, _STEPS
        )
        activations = process.activations(state.position, len(piece.weight))
        precision = 1 / (process.atoms @ activations + piece.noise)
        return pulls + (
            piece.weight * jnp.stack([piece.power * precision**2, precision])
        ) @ activations.T, state

    pulls, states = lax.scan(one, jnp.zeros((2, *process.atoms.shape)), (pieces, states, seeds))
    return states, pulls


def _maximise(
    process: ActivationPrior,
    states: langevin.State,
    ratio: Float[np.ndarray, "frequency components"],
    frames: int,
    hz: np.ndarray,
) -> tuple[ActivationPrior, np.ndarray, langevin.State]:
    atoms = process.atoms * np.clip(ratio, 0.2, 5) ** 1.5 + 1e-7  # a little over the multiplicative step
    series = process.mixing @ (process.spread * states.position)
    shift = series[:, :, 0].mean(axis=0)
    series[:, :, 0] -= shift
    mean = process.mean + shift / np.sqrt(frames) + np.log(atoms.mean(axis=0))
    new, density, innovations = _fit_prior(atoms / atoms.mean(axis=0), mean, series, hz)
    turn = new.mixing.T @ process.mixing
    return (
        new,
        density,
        _in_single_precision(
            states._replace(
                position=jnp.asarray(innovations), velocity=turn @ states.velocity, mass=turn**2 @ states.mass
            )
        ),
    )


def _fit_prior(
    atoms: np.ndarray,
    mean: np.ndarray,
    series: Float[np.ndarray, "segments components terms"],
    hz: np.ndarray,
) -> tuple[
    ActivationPrior, Float[np.ndarray, "factors modulations"], Float[np.ndarray, "segments factors terms"]
]:
    """Principal components of the log activations, each with a smooth spectrum of its own."""
    knots = bumps(hz, MODULATION_HZ)
    pooling = knots / knots.sum(axis=0)
    typical = np.exp(knots @ np.log(np.mean(series**2, axis=(0, 1)) @ pooling))
    # Slow changes are by far the largest, and would otherwise decide the factors alone.
    balanced = np.hstack(series / np.sqrt(np.maximum(typical, np.interp(4.0, hz, typical))))
    mixing = np.linalg.eigh(balanced @ balanced.T)[1][:, ::-1]
    factors = mixing.T @ series
    # With little training data, the pooled spectrum keeps every factor alive.
    density = (np.sum(factors**2, axis=0) + 0.5 * typical) / (len(series) + 0.5) @ pooling
    spread = np.exp(np.log(density) @ knots.T / 2)
    return (
        _in_single_precision(ActivationPrior(atoms, mean, mixing, spread)),
        density,
        (factors / spread).astype(np.float32),
    )
