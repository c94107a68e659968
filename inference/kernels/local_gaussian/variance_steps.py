"""EM, VB and Gibbs steps for the priors on the sources' variances.

A source has `rank` independent parts of variance v in each bin. Beliefs about inverse-gamma sites
are held as gamma beliefs about their reciprocals.
"""

from collections.abc import Collection
from functools import partial
from math import lgamma
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ....models.parts.source_variances import pyramid
from ...core import gamma
from ...core.compiling import unfused
from ...core.gamma import Belief, Prior
from ...core.program import Values
from ..nmf import gibbs as nmf_gibbs
from ..nmf.multiplicative import Factors, Problem
from .priors import InverseGammaField, LowRank, VariancePrior

Beliefs = dict[str, Belief]
Field = Float[Array, "sources frequency frames"]
Plane = Float[Array, "frequency frames"]


def is_reciprocal(prior: VariancePrior, name: str) -> bool:
    return isinstance(prior, LowRank) or name == "variance"


@partial(jax.jit, static_argnums=(0, 2, 3))
def believe(prior: VariancePrior, values: Values, rank: int, spread: bool) -> Beliefs:
    """Beliefs whose effective values are these."""
    found = {}
    for name, value in values.items():
        shape: Any = 10.0 if isinstance(prior, LowRank) else prior.shape + rank
        shape = shape if is_reciprocal(prior, name) else jnp.full(value.shape, 10.0)
        found[name] = Belief.of(shape, shape * value if is_reciprocal(prior, name) else shape / value, spread)
    return found


def effective(prior: VariancePrior, beliefs: Beliefs) -> dict[str, Array]:
    """The values under which the Wiener filter gives the belief about the sources (eq. 17)."""
    return {
        name: belief.rate / belief.shape if is_reciprocal(prior, name) else belief.mean
        for name, belief in beliefs.items()
    }


def variance_of(values: Values) -> Field:
    return values["variance"] if "variance" in values else values["atoms"] @ values["activations"]


def terms(prior: VariancePrior) -> int:
    """How many independent Gaussians VB takes each part to be the sum of."""
    return prior.components if isinstance(prior, LowRank) else 1


def objective(prior: VariancePrior, floor: Any, beliefs: Beliefs, rank: int) -> Float[Array, ""]:
    """All but the log-likelihood at the effective values."""
    if isinstance(prior, LowRank):
        atoms, activations = beliefs["atoms"], beliefs["activations"]
        return sum(  # type: ignore[return-value]
            beliefs[name].against(*getattr(prior, name)) + rank * count * beliefs[name].total_shortfall()
            for name, count in (("atoms", activations.rate.shape[2]), ("activations", atoms.rate.shape[1]))
        )
    precision, factors = beliefs["variance"], _factors(beliefs)
    mean_scale, low_scale = _scales(prior, floor, factors)
    total = prior.shape * precision.total_log() - jnp.sum(mean_scale * precision.mean)
    total += precision.total_entropy() + rank * precision.total_shortfall()
    if prior.shape > 0:
        total += precision.rate.size * (
            prior.shape * gamma.sum_log(low_scale) / low_scale.size - lgamma(prior.shape)
        )
    return total + sum(one.against(*getattr(prior, name)) for name, one in factors.items())


def update(
    prior: VariancePrior, floor: Any, beliefs: Beliefs, slope: Field, rank: int, spread: bool
) -> Beliefs:
    """Each belief in turn, given the log-likelihood's slope along the effective variances."""
    if isinstance(prior, LowRank):
        return _update_low_rank(prior, effective(prior, beliefs), slope, rank, spread)
    variance, factors = effective(prior, beliefs)["variance"], _factors(beliefs)
    mean_scale, low_scale = _scales(prior, floor, factors)
    energy = variance * jnp.maximum(rank + variance * slope, 0)  # |mean|² plus variance (eqs. 6 and 16)
    precision = Belief.of(prior.shape + rank, mean_scale + energy, spread)
    # Jensen's inequality shares the shape of each bin out among the terms of its scale.
    share, low = prior.shape / low_scale, {name: one.geometric for name, one in factors.items()}
    found = {"variance": precision}

    def belief(name: str, shares: Array, pull: Array) -> None:
        shape, rate = getattr(prior, name)
        found[name] = Belief.of(shape + low[name] * shares, rate + pull, spread)

    if prior.neighbourhood:
        belief("patches", prior.gather(share), prior.gather(precision.mean))
    if prior.components:
        belief("atoms", share @ low["activations"].mT, precision.mean @ factors["activations"].mean.mT)
        belief("activations", low["atoms"].mT @ share, found["atoms"].mean.mT @ precision.mean)
    return found


def _factors(beliefs: Beliefs) -> Beliefs:
    return {name: belief for name, belief in beliefs.items() if name != "variance"}


def _scales(prior: InverseGammaField, floor: Any, factors: Beliefs) -> tuple[Field, Field]:
    """The scale's mean, and a lower bound on its geometric mean."""
    return (
        prior.scale(floor, {name: one.mean for name, one in factors.items()}),
        prior.scale(floor, {name: one.geometric for name, one in factors.items()}),
    )


def _update_low_rank(prior: LowRank, values: Values, slope: Field, rank: int, spread: bool) -> Beliefs:
    atoms, old, (_, bins, frames) = values["atoms"], values["activations"], slope.shape

    def belief(own: Prior, count: int, energy: Array) -> Belief:
        return Belief.of(own.shape + rank * count, own.rate + jnp.maximum(energy, 0), spread)

    activations = belief(prior.activations, bins, old * (rank * bins + old * (atoms.mT @ slope)))
    ratio = old * activations.mean
    energy = atoms * (rank * ratio.sum(axis=2)[:, None] + atoms * (slope @ (old * ratio).mT))
    return {"atoms": belief(prior.atoms, frames, energy), "activations": activations}


def draw(
    prior: VariancePrior,
    floor: Any,
    values: Values,
    energy: Field,
    rank: int,
    key: Array,
    held: Collection[str],
) -> Values:
    """A Gibbs step for each site not `held`, given the energy of the parts. One source at a time fits the cache."""

    def one(items: tuple[Array, Values, Array, Array]) -> Values:
        if isinstance(prior, LowRank):
            return _draw_low_rank(prior, rank, held, *items[1:])
        return _draw_field(prior, rank, held, *items)

    floors = jnp.broadcast_to(floor, (len(energy), *floor.shape[-2:]))
    return lax.map(one, (floors, values, energy, jax.random.split(key, len(energy))))


def _draw_field(
    prior: InverseGammaField,
    rank: int,
    held: Collection[str],
    floor: Array,
    values: Values,
    energy: Plane,
    key: Array,
) -> Values:
    keys = dict(
        zip(("variance", "counts", "patches", "atoms", "activations"), jax.random.split(key, 5), strict=True)
    )
    scale = unfused(lambda: prior.scale(floor, values)) if prior.neighbourhood else floor
    precision = gamma.redraw(
        keys["variance"], prior.shape + rank, scale + energy, 1 / values["variance"]
    )  # eq. 10
    precision = 1 / values["variance"] if "variance" in held else precision
    found = {**values, "variance": 1 / precision}
    if not prior.neighbourhood:
        return found
    counts = _counts(prior, values, scale, keys["counts"])

    def redraw(name: str, pull: Array) -> None:
        if name not in held:
            shape, rate = getattr(prior, name)
            found[name] = gamma.redraw(
                keys[name], shape + counts[name].astype(pull.dtype), rate + pull, values[name]
            )

    redraw("patches", prior.gather(precision))
    if prior.components:
        redraw("atoms", precision @ values["activations"].T)
        redraw("activations", found["atoms"].T @ precision)
    return found


def _counts(prior: InverseGammaField, values: Values, scale: Plane, key: Array) -> dict[str, Array]:
    """The density holds scale^shape, a product of `shape` sums. Pick a term of each, and count the picks."""
    single = {name: value.astype(jnp.float32) for name, value in values.items()}
    marks = jax.random.uniform(key, (int(prior.shape), *scale.shape), jnp.float32) * scale.astype(jnp.float32)

    def picks(before: Array, after: Array) -> Array:
        return sum(((before <= mark) & (mark < after)).astype(jnp.float32) for mark in marks)  # type: ignore[return-value]

    def patch(carry: tuple[Array, Array], term: Any) -> tuple[tuple[Array, Array], None]:
        (before, counts), corner = carry, term[1:]
        after = before + term[0] * lax.dynamic_slice(single["patches"], corner, scale.shape)
        more = lax.dynamic_slice(counts, corner, scale.shape) + picks(before, after)
        return (after, lax.dynamic_update_slice(counts, more, corner)), None

    def atom(before: Array, term: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        after = before + jnp.outer(*term)
        chosen = picks(before, after)
        return after, (chosen @ jnp.ones_like(term[1]), jnp.ones_like(term[0]) @ chosen)

    weights = pyramid(prior.neighbourhood)  # type: ignore[arg-type]
    terms = (weights.ravel().astype(np.float32), *np.indices(weights.shape, np.int32).reshape(2, -1))
    reached, patches = lax.scan(patch, (jnp.zeros_like(marks[0]), jnp.zeros_like(single["patches"])), terms)[
        0
    ]
    if not prior.components:
        return {"patches": patches}
    atoms, activations = lax.scan(atom, reached, (single["atoms"].T, single["activations"]))[1]
    return {"patches": patches, "atoms": atoms.T, "activations": activations}


def _draw_low_rank(
    prior: LowRank, rank: int, held: Collection[str], values: Values, energy: Plane, key: Array
) -> Values:
    """`ISNMF`'s own sweep. A complex part is two real coefficients."""
    priors, seen = {"atoms": prior.atoms, "activations": prior.activations}, np.ones(energy.shape[1], bool)
    problem = Problem(2 * energy, seen, rank, np.zeros((1, 1)), priors).holding(held)  # type: ignore[arg-type]
    found = nmf_gibbs.sweep(problem, Factors(values["atoms"], values["activations"], np.zeros(())), key)
    return {"atoms": found.atoms, "activations": found.activations}
