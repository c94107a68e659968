"""Steps on the variances of a stereo mixture with the sources summed out.

While the factors of a source's scale move, each variance keeps its ratio to that scale. Taken in turn with the
exact sweep, which holds the variances instead, this interweaves the two ways to write the hierarchy.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from ....models.parts.source_variances import blur
from ...core.compiling import unfused
from ...core.program import Values
from ..nmf.walks import Factor, Gain, Plane, draw_uniforms, walk
from .priors import LowRank, VariancePrior
from .variance_steps import Field, variance_of

Covariances = Complex[Array, "sources 2 2 frequency"]


def move(
    prior: VariancePrior,
    floor: Any,
    covariance: Covariances,
    noise: Float[Array, "frequency 1"],
    mixture: Complex[Array, "2 frequency frames"],
    values: Values,
    key: Array,
) -> Values:
    """One source after another."""
    sources, left, right = len(covariance), covariance[:, 0, 0].real, covariance[:, 1, 1].real
    cross = covariance[:, 0, 1]
    # det(A + B) = det A + det B + tr(adj(A) B), and each term is positive, so nothing below cancels.
    pairs = left[:, None] * right + right[:, None] * left - 2 * (cross[:, None] * cross.conj()).real
    pairs, trace = jnp.maximum(pairs, 0)[..., None], (left + right)[..., None]
    power = abs(mixture) ** 2
    forms = right[..., None] * power[0] + left[..., None] * power[1]
    forms = jnp.maximum(forms - 2 * (cross[..., None] * mixture[0].conj() * mixture[1]).real, 0)
    floors = jnp.broadcast_to(floor, (sources, *floor.shape[-2:]))

    def one(variance: Field, items: tuple[Array, Values, Array]) -> tuple[Field, Values]:
        index, own, key = items
        rest, count = variance.at[index].set(0), range(sources)
        constant = noise**2 + sum(
            rest[j] * (noise * trace[j] + sum(rest[k] * pairs[j, k] for k in count) / 2) for j in count
        )
        terms = (
            noise * trace[index] + sum(rest[j] * pairs[index, j] for j in count),
            pairs[index, index] / 2,
            noise * (power[0] + power[1]) + sum(rest[j] * forms[j] for j in count),
            forms[index],
        )
        own = _source(prior, floors[index], [term / constant for term in terms], own, key)
        return variance.at[index].set(variance_of(own)), own

    each = (jnp.arange(sources), values, jax.random.split(key, sources))
    return lax.scan(one, variance_of(values), each)[1]


def _gain(terms: list[Plane], ratio: Any) -> Gain:
    """For the variance v = ratio · u, the log-likelihood is −log d − (c + e v) / d, with d = 1 + a v + b v²."""
    a, b, c, e = (term * ratio**power for term, power in zip(terms, (1, 2, 0, 1), strict=True))
    a, b, slope, cb, bend = (one.astype(jnp.float32) for one in (a, b, e - c * a, c * b, e * b))

    def gain(old: Plane, new: Plane) -> Plane:
        before, after = 1 + old * (a + b * old), 1 + new * (a + b * new)
        pull = (slope - cb * (old + new) - bend * old * new) / after
        rise = jnp.log(before / after) - (new - old) / before * pull
        return jnp.where(
            rise < jnp.inf, rise, -jnp.inf
        )  # a step that overflows is refused, in both directions

    return gain


def _source(prior: VariancePrior, floor: Array, terms: list[Plane], values: Values, key: Array) -> Values:
    factors = {name: value for name, value in values.items() if name != "variance"}
    uniforms = draw_uniforms(factors or values, key)
    if isinstance(prior, LowRank):
        both = {
            name: Factor(value, uniforms[name], *getattr(prior, name))._replace(power=-1)
            for name, value in values.items()
        }
        return walk(_gain(terms, 1.0), 0.0, both, {}, uniforms["balance"])
    variance = values["variance"]
    if not prior.neighbourhood:
        trial, needed = Factor(variance, uniforms["variance"], prior.shape, floor, -1).tried()
        rise = _gain(terms, variance)(jnp.ones((), jnp.float32), (trial / variance).astype(jnp.float32))
        return {"variance": jnp.where(rise > needed, trial, variance)}
    ratio, found = unfused(lambda: variance / prior.scale(floor, values)), {}
    gain, rest = _gain(terms, ratio), floor.astype(jnp.float32)
    factors = {name: Factor(value, uniforms[name], *getattr(prior, name)) for name, value in factors.items()}
    patches = factors.pop("patches")
    if factors:
        blurred = blur(patches.value.astype(jnp.float32), prior.neighbourhood)
        found = walk(gain, rest + blurred, factors, {}, uniforms["balance"])
        rest += found["atoms"].astype(jnp.float32) @ found["activations"].astype(jnp.float32)
    found["patches"] = _patches(prior.neighbourhood, gain, rest, patches)
    return found | {"variance": unfused(lambda: ratio * prior.scale(floor, found))}


def _patches(neighbourhood: tuple[int, int], gain: Gain, rest: Array, patches: Factor) -> Array:
    """Patches that share no bin step together."""
    (trial, needed), (rows, columns) = unfused(patches.tried), neighbourhood
    height, width = trial.shape
    colours = np.add.outer(np.arange(height) % rows * columns, np.arange(width) % columns).astype(np.int32)
    first, tried, needed = (one.astype(jnp.float32) for one in (patches.value, trial, needed))
    margins = ((rows - 1, rows - 1), (columns - 1, columns - 1))

    def step(now: Array, colour: Array) -> tuple[Array, None]:
        chosen = colours == colour
        both = jnp.stack([now, jnp.where(chosen, tried, now)])
        scales = unfused(lambda: rest + blur(both, neighbourhood))
        rise = unfused(lambda: jnp.pad(unfused(lambda: gain(*scales)), margins))
        total = sum(rise[row : row + height, at : at + width] for row, at in np.ndindex(rows, columns))
        return jnp.where(chosen & (total > needed), tried, now), None

    last = lax.scan(step, first, jnp.arange(rows * columns, dtype=np.int32))[0]
    return jnp.where(last != first, trial, patches.value)
