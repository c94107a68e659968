"""EM, VB and Gibbs for `LocalGaussian`, as pure functions over all bins at once (the paper's section 2)."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex, Float

from ....models.distributions.spatial_gaussian import Solved, draw_parts, solve
from ....models.features.mixing import Mixing
from ....models.parts.source_variances import InverseGammaField, LowRank, VariancePrior
from ...core.program import Values
from . import mixing_steps, variance_steps
from .mixing_steps import Wishart, mixing_of
from .variance_steps import Beliefs, Field, variance_of

SPATIAL_SITES = ("pan", "spatial_diagonal", "spatial_lower")
_SMOOTHING, _FACTORING, _REFINING = 20, 20, 20  # rounds of each stage of the start


class Problem(NamedTuple):
    """`mixing` is None if it is unknown."""

    mixture: Complex[Array, "channels frequency frames"]
    mixing: Mixing | None
    noise: Float[Array, "frequency 1"]
    floor: Float[Array, "frequency 1"]

    def mixing_at(self, values: Values) -> Mixing:
        return mixing_of(self.mixing, values, self.mixture.shape[1])

    def solve(self, variance: Field, mixing: Mixing) -> Solved:
        return solve(variance, mixing.covariance, self.noise, self.mixture)


class State(NamedTuple):
    """Of EM or VB. Pan angles are a point under both."""

    beliefs: Beliefs
    pan: Float[Array, "sources"] | None
    spatial: Wishart | None

    def effective(self, prior: VariancePrior, spread: bool) -> dict[str, Array]:
        values = variance_steps.effective(prior, self.beliefs)
        if self.pan is not None:
            values["pan"] = self.pan
        return values | ({} if self.spatial is None else self.spatial.effective(spread))


@partial(jax.jit, static_argnums=(0, 1))
def step(
    prior: VariancePrior, spread: bool, problem: Problem, state: State
) -> tuple[State, Float[Array, ""]]:
    """One round of VB, or without `spread` of EM; and the objective before it."""
    values = state.effective(prior, spread)
    variance, mixing = variance_of(values), problem.mixing_at(values)
    solved, rank = problem.solve(variance, mixing), mixing.root.shape[2]
    objective = solved.log_density.sum() + variance_steps.objective(prior, problem.floor, state.beliefs, rank)
    slope = jnp.subtract(*solved.pulls(mixing.covariance))
    state = state._replace(
        beliefs=variance_steps.update(prior, problem.floor, state.beliefs, slope, rank, spread)
    )

    variance = variance_of(variance_steps.effective(prior, state.beliefs))
    if state.pan is not None:
        objective += mixing_steps.pan_log_prior(state.pan)
        state = state._replace(
            pan=mixing_steps.climb_pan(state.pan, variance, problem.noise, problem.mixture)
        )
    if state.spatial is not None:
        observations = variance.shape[2] * variance_steps.terms(prior)
        objective += state.spatial.objective(observations, spread)
        covariance, solved = jnp.moveaxis(mixing.covariance, -1, 1), problem.solve(variance, mixing)
        scatter = mixing_steps.expected_scatter(covariance, variance, solved, observations)
        state = state._replace(spatial=Wishart.given(observations, scatter))
    return state, objective


def sweep(prior: VariancePrior, problem: Problem, values: Values, key: Array) -> Values:
    """One Gibbs sweep. The sources are drawn within it and then forgotten, as the program sums them out."""
    keys, variance, found = jax.random.split(key, 3), variance_of(values), {}
    if "pan" in values:
        found["pan"] = mixing_steps.draw_pan(values["pan"], variance, problem.noise, problem.mixture, keys[0])
    mixing = problem.mixing_at({**values, **found})
    parts = draw_parts(variance, mixing, problem.noise, problem.mixture, keys[1])
    rank = parts.shape[1]
    energy = sum(parts[:, k].real ** 2 + parts[:, k].imag ** 2 for k in range(rank))
    own = {name: value for name, value in values.items() if name not in SPATIAL_SITES}
    found |= variance_steps.draw(prior, problem.floor, own, energy, rank, keys[2])  # type: ignore[arg-type]
    if "spatial_lower" in values:
        scaled = jnp.einsum("jikf,jkft->jfit", mixing.root, parts / jnp.sqrt(variance_of(found))[:, None])
        found |= Wishart.given(variance.shape[2], scaled @ scaled.conj().mT).draw(keys[0])
    return found


@partial(jax.jit, static_argnums=0)
def first_values(prior: VariancePrior, problem: Problem, mixing: Mixing, key: Array) -> dict[str, Array]:
    """A start for the variances. EM moves slowly, so where it starts matters as much as the prior.

    Smoothed EM finds the sources roughly. Atoms are fitted to that, and then to the mixture itself
    by multiplicative updates.
    """
    covariance, (sources, _, rank, _) = mixing.covariance, mixing.root.shape
    reach = jnp.einsum("jiif->jf", covariance).real[..., None] + 1e-6
    variance = jnp.sum(abs(problem.mixture) ** 2, axis=0) / (sources * reach) + problem.floor
    if isinstance(prior, InverseGammaField) and not prior.neighbourhood:
        return {"variance": variance}
    field = (
        prior if isinstance(prior, InverseGammaField) else InverseGammaField(1, (3, 3), prior.nmf.components)
    )

    def widened(values: Field) -> Array:
        spare = [size - 1 for size in field.weights.shape]
        return jnp.pad(values, [(0, 0), *((size // 2, size - size // 2) for size in spare)], "edge")

    def pulls(variance: Field) -> tuple[Field, Field]:
        return problem.solve(variance, mixing).pulls(covariance)

    def smooth(_: int, variance: Field) -> Field:
        energy = variance * jnp.maximum(1 + variance * jnp.subtract(*pulls(variance)) / rank, 0)
        return (energy + 3 * field.blur(widened(energy))) / 4 + problem.floor

    variance = lax.fori_loop(0, _SMOOTHING, smooth, variance)
    values = {}
    if field.components:
        shapes = field.factor_shapes(*variance.shape)
        atoms, activations = (
            jax.random.uniform(one, shapes[name], minval=0.5, maxval=1.5)
            for name, one in zip(("atoms", "activations"), jax.random.split(key), strict=True)
        )
        factors = (atoms * variance.mean(axis=2, keepdims=True), activations / field.components)
        factors = _factorise(
            lambda fitted: (variance / fitted**2, 1 / fitted), factors, problem.floor, _FACTORING
        )
        atoms, activations = _factorise(pulls, factors, problem.floor, _REFINING)
        balance = jnp.sqrt(activations.mean(axis=2, keepdims=True) / atoms.mean(axis=1, keepdims=True).mT)
        values = {"atoms": field.shape * atoms * balance.mT, "activations": activations / balance}
        if isinstance(prior, LowRank):
            return {name: value + prior.nmf.scale / 100 for name, value in values.items()}
        variance = jnp.sqrt(variance * (atoms @ activations + problem.floor))
    return values | {
        "variance": variance,
        "patches": 0.3 * field.shape * widened(field.blur(widened(variance))),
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
