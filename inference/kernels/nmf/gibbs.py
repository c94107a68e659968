"""Exact Gibbs sampling for IS-NMF.

At half overlap the likelihood is that of a real Gaussian coefficient √power ~ N(0, V). Split that
coefficient into one Gaussian part for each component, and every factor has an inverse-gamma conditional.
A weight of 1, 2 and so on stands for twice as many such coefficients, whose squares add up to the power.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from . import walks
from .multiplicative import Factors, Problem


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

    def inverse_gamma(key: Array, name: str, count: Any, energy: Array) -> Array:
        shape, scale = problem.priors[name]
        return (scale + energy) / jax.random.gamma(key, shape + copies * count / 2, energy.shape)

    bins = len(atoms)
    if "activations" in problem.priors:
        activations = inverse_gamma(
            keys[3], "activations", bins * seen, jnp.einsum("kfn,fk->kn", energy, 1 / atoms)
        )
    if "atoms" in problem.priors:
        atoms = inverse_gamma(keys[4], "atoms", seen.sum(), jnp.einsum("kfn,kn->fk", energy, 1 / activations))
    if "noise_variance" in problem.priors:
        noise = inverse_gamma(
            keys[5], "noise_variance", bins * seen.sum(), jnp.sum(seen * (white + noise * error) ** 2) / 2
        )
    return Factors(atoms, activations, noise)  # type: ignore[arg-type]


def collapsed(problem: Problem, factors: Factors, key: Array) -> Factors:
    """`walks` for the atoms and activations that are not held."""
    both = {"atoms": jnp.asarray(factors.atoms), "activations": jnp.asarray(factors.activations)}
    uniforms, power = walks.draw_uniforms(both, key), jnp.asarray(problem.power, jnp.float32)
    weight = jnp.asarray(problem.weight * problem.observed, jnp.float32)

    def gain(old: walks.Plane, new: walks.Plane) -> walks.Plane:
        return weight * (jnp.log(old / new) + power / old * ((new - old) / new))

    free = {
        name: walks.Factor(value, uniforms[name], *problem.priors[name], -1)
        for name, value in both.items()
        if name in problem.priors
    }
    noise = jnp.asarray(problem.known_noise + factors.noise_variance, jnp.float32)
    return factors._replace(**walks.walk(gain, noise, free, both, uniforms["balance"]))  # type: ignore[arg-type]
