"""Metropolis steps on atoms and activations with the components' coefficients summed out.

A component that others drown is drawn from its own prior by the plain Gibbs sweep, and those draws
then confirm the variance that made them. So it creeps, by a step that shrinks with the number of bins.
These steps look at the likelihood itself, and can cross the whole range that the data leave open.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

Plane = Float[Array, "frequency frames"]
Gain = Callable[[Plane, Plane], Plane]
"""How much each bin's log-likelihood rises when its variance goes from the first value to the second."""

_LEAST, _RANGE = (
    0.7,
    3.4,
)  # steps are from 0.7 to 21 nepers, evenly in ratio; the exact sweep takes the small ones


class Factor(NamedTuple):
    """A positive site whose `power` (1 or −1) is Gamma(shape, rate), with two uniform numbers for each element."""

    value: Array
    uniforms: Float[Array, "2 *shape"]
    shape: Any
    rate: Any
    power: int = 1

    def rise(self, step: Array) -> Array:
        """Of the prior density of each element's logarithm."""
        return self.power * self.shape * step - self.rate * self.value**self.power * jnp.expm1(
            self.power * step
        )

    def tried(self) -> tuple[Array, Array]:
        """A trial of each element, and the gain in log-likelihood that would accept it."""
        side = 2 * self.uniforms[0] - 1
        step = (jnp.sign(side) * _LEAST * jnp.exp(abs(side) * _RANGE)).astype(self.value.dtype)
        trial, needed = self.value * jnp.exp(step), jnp.log1p(-self.uniforms[1]) - self.rise(step)
        return trial, jnp.where((trial > 1e-280) & (trial < 1e30), needed, jnp.inf)


def draw_uniforms(values: Mapping[str, Array], key: Array) -> dict[str, Array]:
    """The uniform numbers for a step of these sites, drawn at once because each draw is slow to compile."""
    shapes = {name: value.shape for name, value in values.items()}
    shapes |= {"balance": values["activations"].shape[:1]} if "activations" in values else {}
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes.values()])
    parts = jnp.split(jax.random.uniform(key, (2, ends[-1]), jnp.float32), ends[:-1], axis=1)
    return {name: part.reshape(2, *shapes[name]) for name, part in zip(shapes, parts, strict=True)}


def walk(
    gain: Gain, rest: Any, factors: Mapping[str, Factor], held: Mapping[str, Array], balance: Array
) -> dict[str, Array]:
    """A step of every element of `factors`, for the variance `rest + atoms @ activations`.

    Given the atoms the frames are independent, so a whole row of activations steps at once; and likewise an atom.
    """
    values = {**held, **{name: one.value for name, one in factors.items()}}
    if "activations" in factors:
        trial, needed = factors["activations"].tried()
        values["activations"] = _rows(gain, rest, values["atoms"], values["activations"], trial, needed, 0)
    if "atoms" in factors:
        trial, needed = factors["atoms"].tried()
        values["atoms"] = _rows(
            gain, rest, values["activations"].T, values["atoms"].T, trial.T, needed.T, 1
        ).T
    if len(factors) < 2:
        return values
    atoms, activations = (factors[name]._replace(value=values[name]) for name in ("atoms", "activations"))
    return _rebalanced(atoms, activations, balance)


def _rows(
    gain: Gain, rest: Any, partner: Array, rows: Array, trial: Array, needed: Array, axis: int
) -> Array:
    """`axis` of the plane is the partner's."""
    partner, tried = partner.astype(jnp.float32), trial.astype(jnp.float32)

    def plane(left: Array, right: Array) -> Plane:
        return right.T @ left.T if axis else left @ right

    def step(now: Array, index: Array) -> tuple[Array, Array]:
        # Summed afresh: taking a loud component away from the total would lose the quiet ones to rounding.
        others, own = (
            rest + plane(partner, now.at[index].set(0)),
            jnp.expand_dims(partner[:, index], 1 - axis),
        )
        before, after = (others + own * jnp.expand_dims(one[index], axis) for one in (now, tried))
        rise, ones = gain(before, after), jnp.ones(len(partner), jnp.float32)
        taken = (rise @ ones if axis else ones @ rise) > needed[index]
        return now.at[index].set(jnp.where(taken, tried[index], now[index])), taken

    return jnp.where(lax.scan(step, rows.astype(jnp.float32), jnp.arange(len(rows)))[1], trial, rows)


def _rebalanced(
    atoms: Factor, activations: Factor, uniforms: Float[Array, "2 components"]
) -> dict[str, Array]:
    """An atom grows as its activations shrink. The likelihood cannot tell, so the priors decide."""
    step = (2 * uniforms[0].astype(atoms.value.dtype) - 1) * 3 / np.sqrt(1 + 0.1 * len(atoms.value))
    rise = atoms.rise(step).sum(axis=0) + activations.rise(-step[:, None]).sum(axis=1)
    factor = jnp.exp(jnp.where(jnp.log1p(-uniforms[1]) < rise, step, 0))
    return {"atoms": atoms.value * factor, "activations": activations.value / factor[:, None]}
