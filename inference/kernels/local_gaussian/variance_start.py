"""A start for the sources' variances. EM moves slowly, so where it starts matters as much as the prior."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from ....models.features.mixing import Mixing
from ....models.parts.source_variances import blur
from .priors import LowRank, VariancePrior
from .updates import Problem
from .variance_steps import Field

_SMOOTHING, _FACTORING, _REFINING = 20, 20, 20  # rounds of each stage


def _neighbourhood(prior: VariancePrior) -> tuple[int, int] | None:
    return (3, 3) if isinstance(prior, LowRank) else prior.neighbourhood


def _widened(values: Field, neighbourhood: tuple[int, int]) -> Array:
    return jnp.pad(values, [(0, 0), *(((size - 1) // 2, size // 2) for size in neighbourhood)], "edge")


@partial(jax.jit, static_argnums=0)
def rough_variances(prior: VariancePrior, problem: Problem, mixing: Mixing) -> Field:
    """Smoothed EM finds the sources roughly. Nothing here is random, so several starts can share it."""
    covariance, (sources, _, rank, _) = mixing.covariance, mixing.root.shape
    reach = jnp.einsum("jiif->jf", covariance).real[..., None] + 1e-6
    variance = jnp.sum(abs(problem.mixture) ** 2, axis=0) / (sources * reach) + problem.floor
    if not (near := _neighbourhood(prior)):
        return variance

    def smooth(_: int, variance: Field) -> Field:
        up, down = problem.solve(variance, mixing).pulls(covariance)
        if problem.mixing is None and rank > 1:  # EM creeps where every source could explain every bin
            energy = variance * jnp.sqrt(jnp.maximum(up / down, 1e-3))
        else:
            energy = variance * jnp.maximum(1 + variance * (up - down) / rank, 0)
        return (energy + 3 * blur(_widened(energy, near), near)) / 4 + problem.floor

    return lax.fori_loop(0, _SMOOTHING, smooth, variance)


@partial(jax.jit, static_argnums=0)
def first_values(
    prior: VariancePrior, problem: Problem, mixing: Mixing, variance: Field, key: Array
) -> dict[str, Array]:
    """Atoms are fitted to rough variances, and then to the mixture itself, by multiplicative updates."""
    if not (near := _neighbourhood(prior)):
        return {"variance": variance}
    (sources, bins, frames), count, values = variance.shape, prior.components, {}
    shape = 1 if isinstance(prior, LowRank) else prior.shape
    if count:
        atoms, activations = (
            jax.random.uniform(one, size, minval=0.5, maxval=1.5)
            for size, one in zip(
                [(sources, bins, count), (sources, count, frames)], jax.random.split(key), strict=True
            )
        )
        factors = (atoms * variance.mean(axis=2, keepdims=True), activations / count)
        factors = _factorise(
            lambda fitted: (variance / fitted**2, 1 / fitted), factors, problem.floor, _FACTORING
        )
        atoms, activations = _factorise(
            lambda fitted: problem.solve(fitted, mixing).pulls(mixing.covariance),
            factors,
            problem.floor,
            _REFINING,
        )
        balance = jnp.sqrt(activations.mean(axis=2, keepdims=True) / atoms.mean(axis=1, keepdims=True).mT)
        values = {"atoms": shape * atoms * balance.mT, "activations": activations / balance}
        if isinstance(prior, LowRank):
            return {name: value + getattr(prior, name).rate / 100 for name, value in values.items()}
        variance = jnp.sqrt(variance * (atoms @ activations + problem.floor))
    return values | {
        "variance": variance,
        "patches": 0.3 * shape * _widened(blur(_widened(variance, near), near), near),
    }


def _factorise(
    pulls: Callable[[Field], tuple[Field, Field]], factors: tuple[Array, Array], floor: Array, rounds: int
) -> tuple[Array, Array]:
    """Multiplicative updates, for a log-likelihood whose slope is the first pull less the second."""

    def update(_: int, factors: tuple[Array, Array]) -> tuple[Array, Array]:
        atoms, activations = factors
        up, down = (pull @ activations.mT for pull in pulls(atoms @ activations + floor))
        atoms = atoms * jnp.clip(up / (down + 1e-30), 0.1, 10) + 1e-15
        up, down = (atoms.mT @ pull for pull in pulls(atoms @ activations + floor))
        return atoms, activations * jnp.clip(up / (down + 1e-30), 0.1, 10) + 1e-15

    return lax.fori_loop(0, rounds, update, factors)
