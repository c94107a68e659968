"""Exact Gibbs sampling for IS-NMF.

At half overlap the likelihood is that of a real Gaussian coefficient √power ~ N(0, V). Split that
coefficient into one Gaussian part for each component, and every factor has an inverse-gamma conditional.
A weight of 1, 2 and so on stands for twice as many such coefficients, whose squares add up to the power.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ....audio import InputError
from ....models import ISNMF
from ...core.hooks import Sweeper, sweeper
from ...core.program import Values
from . import multiplicative
from .multiplicative import Factors, Problem
from .starts import nmf_factors, nmf_values


@sweeper.register
def _(model: ISNMF, clip: Any = None, **inputs: Any) -> Sweeper:
    if model.dictionary is not None and model.dictionary.overlap != 2:
        raise InputError("Gibbs sampling is exact only at half overlap. Use a dictionary trained for is-nmf.")
    problem, factors = nmf_factors(model, model.scene(clip, **inputs), {})
    fixed = multiplicative.iterate(problem, factors, 0 if clip is None else 100)

    def step(values: Values, observed: Values, key: Array) -> Values:
        return nmf_values(
            problem, sweep(problem._replace(power=observed["power"]), fixed._replace(**values), key)
        )

    return Sweeper(lambda _: nmf_values(problem, fixed), step, {"power": problem.power})


def sweep(problem: Problem, factors: Factors, key: Array) -> Factors:
    """Draw the parts given their sum, then the activations, the atoms and the noise given the parts."""
    atoms, activations, noise = map(jnp.asarray, factors)
    keys, seen = jax.random.split(key, 6), problem.observed
    copies, variances = round(2 * problem.weight), atoms.T[:, None, :, None] * activations[:, None, None, :]
    shape = (copies, *problem.power.shape)
    parts = jnp.sqrt(variances) * jax.random.normal(keys[0], (len(variances), *shape))
    white = jnp.sqrt(noise) * jax.random.normal(keys[1], shape)
    known = jnp.sqrt(problem.known_noise) * jax.random.normal(keys[2], shape)
    # Only the coefficients' total energy matters, so the first may hold it all.
    coefficients = jnp.zeros(shape).at[0].set(jnp.sqrt(problem.power))
    # Prior draws, each moved by its share of what their sum gets wrong.
    error = (coefficients - parts.sum(axis=0) - white - known) / (
        atoms @ activations + noise + problem.known_noise
    )
    energy = seen * jnp.sum((parts + variances * error) ** 2, axis=1) / 2

    def inverse_gamma(key: Array, count: Any, scale: Array) -> Array:
        return scale / jax.random.gamma(key, problem.shape + copies * count / 2, scale.shape)

    bins = len(atoms)
    activations = inverse_gamma(
        keys[3], bins * seen, problem.activation_scale + jnp.einsum("kfn,fk->kn", energy, 1 / atoms)
    )
    if problem.atom_scale is not None:
        atoms = inverse_gamma(
            keys[4], seen.sum(), problem.atom_scale + jnp.einsum("kfn,kn->fk", energy, 1 / activations)
        )
    if problem.noise_scale is not None:
        noise = inverse_gamma(
            keys[5], bins * seen.sum(), problem.noise_scale + jnp.sum(seen * (white + noise * error) ** 2) / 2
        )
    return Factors(atoms, activations, noise)  # type: ignore[arg-type]
