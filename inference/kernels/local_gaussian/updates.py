"""EM, VB and Gibbs for `LocalGaussian`, as pure functions over all bins at once (the paper's section 2)."""

from collections.abc import Collection
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Complex, Float, Int

from ....models.distributions.spatial_gaussian import Solved, draw_parts, solve
from ....models.features.mixing import Mixing
from ....models.parts.sensors import noise_of
from ...core.gamma import Belief
from ...core.program import Values
from . import collapsed, mixing_steps, noise_steps, place_steps, variance_steps
from .mixing_steps import Wishart, mixing_of
from .priors import InverseGammaField, VariancePrior
from .variance_steps import Beliefs, Field, variance_of

VARIANCE_SITES = ("variance", "patches", "atoms", "activations")

_PAN_HELD = 30  # rounds; variances that have not settled would pull the angles together by degrees


class Problem(NamedTuple):
    """`mixing` is None if it is unknown, and `pan_limits` is None unless it is by unknown pan angles."""

    mixture: Complex[Array, "channels frequency frames"]
    mixing: Mixing | None
    noise: Float[Array, "frequency #frames"]
    floor: Float[Array, "*#sources frequency #frames"]
    pan_limits: Any
    frequencies: Float[Array, "frequency"]
    live: Bool[Array, "frames"]

    @property
    def noise_observations(self) -> Int[Array, ""]:
        return len(self.mixture) * self.live.sum()

    def noisy(self, values: Values) -> "Problem":
        """With the noise at its site's value, if it is inferred."""
        if "noise_gain" not in values:
            return self
        return self._replace(noise=noise_of(values["noise_gain"], self.noise, self.live))

    def mixing_at(self, values: Values) -> Mixing:
        return mixing_of(self.mixing, values, self.frequencies)

    def solve(self, variance: Field, mixing: Mixing) -> Solved:
        return solve(variance, mixing.covariance, self.noise, self.mixture)


class State(NamedTuple):
    """Of EM or VB. Pan angles and places are a point under both. `turn` counts the rounds."""

    beliefs: Beliefs
    pan: Float[Array, "sources"] | None
    spatial: Wishart | None
    places: Values
    turn: Int[Array, ""]
    noise: Belief | None

    @property
    def all_beliefs(self) -> Beliefs:
        return self.beliefs | ({} if self.noise is None else {"noise_gain": self.noise})

    def effective(self, prior: VariancePrior, spread: bool) -> dict[str, Array]:
        values = variance_steps.effective(prior, self.beliefs) | dict(self.places)
        if self.pan is not None:
            values["pan"] = self.pan
        if self.noise is not None:
            values["noise_gain"] = 1 / self.noise.mean
        return values | ({} if self.spatial is None else self.spatial.effective(spread))


@partial(jax.jit, static_argnums=(0, 1))
def step(
    prior: VariancePrior, spread: bool, problem: Problem, state: State
) -> tuple[State, Float[Array, ""]]:
    """One round of VB, or without `spread` of EM; and the objective before it."""
    values, plain = state.effective(prior, spread), problem
    problem = plain.noisy(values)
    variance, mixing = variance_of(values), problem.mixing_at(values)
    solved, rank = problem.solve(variance, mixing), mixing.root.shape[2]
    objective = solved.log_density.sum() + variance_steps.objective(prior, problem.floor, state.beliefs, rank)
    slope = jnp.subtract(*solved.pulls(mixing.covariance))
    state = state._replace(
        beliefs=variance_steps.update(prior, problem.floor, state.beliefs, slope, rank, spread)
    )
    if state.noise is not None:
        objective += noise_steps.objective(state.noise, plain.noise_observations)
        state = state._replace(noise=noise_steps.update(state.noise, plain.noise, plain.live, solved))
        problem = plain.noisy(state.effective(prior, spread))

    variance = variance_of(variance_steps.effective(prior, state.beliefs))
    if state.pan is not None:
        objective += mixing_steps.pan_log_prior(state.pan, problem.pan_limits)
        climbed = mixing_steps.climb_pan(
            state.pan, problem.pan_limits, variance, problem.noise, problem.mixture
        )
        state = state._replace(pan=jnp.where(state.turn < _PAN_HELD, state.pan, climbed))
    if state.spatial is not None:
        observations = variance.shape[2] * variance_steps.terms(prior)
        objective += state.spatial.objective(observations, spread)
        covariance, solved = jnp.moveaxis(mixing.covariance, -1, 1), problem.solve(variance, mixing)
        scatter = mixing_steps.expected_scatter(covariance, variance, solved, observations)
        if places := state.places:
            objective += place_steps.log_prior(places).sum()
            places = place_steps.climb(places, problem.frequencies, scatter, observations, spread, state.turn)
        belief = Wishart.given(observations, place_steps.whitened(places, problem.frequencies, scatter))
        state = state._replace(spatial=belief, places=places)
    return state._replace(turn=state.turn + 1), objective


def sweep(
    prior: VariancePrior, problem: Problem, values: Values, key: Array, held: Collection[str] = ()
) -> Values:
    """One Gibbs sweep. The sources are drawn within it and then forgotten, as the program sums them out."""
    keys, variance, found = jax.random.split(key, 4), variance_of(values), {}
    plain, problem = problem, problem.noisy(values)
    if problem.pan_limits is not None and "pan" not in held:
        found["pan"] = mixing_steps.draw_pan(
            values["pan"], problem.pan_limits, variance, problem.noise, problem.mixture, keys[0]
        )
    mixing = problem.mixing_at({**values, **found})
    parts = draw_parts(variance, mixing, problem.noise, problem.mixture, keys[1])
    rank = parts.shape[1]
    energy = sum(parts[:, k].real ** 2 + parts[:, k].imag ** 2 for k in range(rank))
    own = {name: value for name, value in values.items() if name in VARIANCE_SITES}
    found |= variance_steps.draw(prior, problem.floor, own, energy, rank, keys[2], held)  # type: ignore[arg-type]
    if "spatial_lower" in values and "spatial_lower" not in held:
        scaled = jnp.einsum("jikf,jkft->jfit", mixing.root, parts / jnp.sqrt(variance_of(found))[:, None])
        scatter, frames = scaled @ scaled.conj().mT, variance.shape[2]
        if places := place_steps.places_in(values):
            places = place_steps.draw(
                places, problem.frequencies, scatter, frames, jax.random.fold_in(keys[0], 2)
            )
        belief = Wishart.given(frames, place_steps.whitened(places, problem.frequencies, scatter))
        found |= {**places, **belief.draw(keys[0])}
    if "noise_gain" in values and "noise_gain" not in held:
        residual = problem.mixture - jnp.einsum("jikf,jkft->ift", mixing.root, parts)
        found["noise_gain"] = noise_steps.draw(residual, plain.noise, plain.live, jax.random.fold_in(key, 7))
        problem = plain.noisy(found)
    # The paper's prior keeps its own sampler.
    published = isinstance(prior, InverseGammaField) and prior.shape <= 0
    if len(problem.mixture) == 2 and not published and not set(held) & set(VARIANCE_SITES):
        covariance = problem.mixing_at({**values, **found}).covariance
        own = {name: found[name] for name in own}
        found |= collapsed.move(
            prior, problem.floor, covariance, problem.noise, problem.mixture, own, keys[3]
        )
    return found
