"""Exact Gibbs sampling for IS-NMF.

At half overlap the likelihood is that of a real Gaussian coefficient √power ~ N(0, V). Split that
coefficient into one Gaussian part for each component, and every factor has an inverse-gamma conditional.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.infer.mcmc import MCMCKernel

from ..audio import InputError
from ..models import ISNMF
from . import multiplicative
from .multiplicative import Factors, Problem
from .nmf_starts import nmf_factors, nmf_values
from .program import Values


class GibbsState(NamedTuple):
    z: dict[str, Array]
    rng_key: Array


class Gibbs(MCMCKernel):
    """The Gibbs kernel of `ISNMF`, for `numpyro.infer.MCMC`. Chains start near a mode.

    >>> from numpyro.infer import MCMC
    >>> from audiobayes.audio import example
    >>> chain = MCMC(Gibbs(ISNMF(components=2)), num_warmup=5, num_samples=5, progress_bar=False)
    >>> chain.run(jax.random.key(0), example("speech").cut(0.4, 0.6))
    >>> chain.get_samples()["atoms"].shape
    (5, 257, 2)
    """

    sample_field = "z"
    default_fields = ("z",)

    def __init__(self, model: ISNMF) -> None:
        if not isinstance(model, ISNMF):
            raise InputError(f"Only ISNMF has a Gibbs kernel, not {model!r}.")
        if model.dictionary is not None and model.dictionary.overlap != 2:
            raise InputError(
                "Gibbs sampling is exact only at half overlap. Use a dictionary trained for is-nmf."
            )
        self.model = model

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Values | None,
        model_args: tuple,
        model_kwargs: Values,
    ) -> GibbsState:
        if jax.random.key_data(rng_key).ndim > 1:
            raise InputError('Run these chains with chain_method="sequential" or "parallel".')
        scene = self.model.scene(*model_args, **model_kwargs)
        self._problem, factors = nmf_factors(self.model, scene, {})
        self._fixed = multiplicative.iterate(self._problem, factors, 100)
        values = nmf_values(self._problem, self._fixed) | dict(init_params or {})
        return GibbsState({name: jnp.asarray(value) for name, value in values.items()}, rng_key)

    def sample(self, state: GibbsState, model_args: tuple, model_kwargs: Values) -> GibbsState:
        key, now = jax.random.split(state.rng_key)
        factors = sweep(self._problem, self._fixed._replace(**state.z), now)  # type: ignore[arg-type]
        return GibbsState(nmf_values(self._problem, factors), key)


def sweep(problem: Problem, factors: Factors, key: Array) -> Factors:
    """Draw the parts given their sum, then the activations, the atoms and the noise given the parts."""
    atoms, activations, noise = map(jnp.asarray, factors)
    keys, seen = jax.random.split(key, 6), problem.observed
    variances = atoms.T[:, :, None] * activations[:, None, :]
    parts = jnp.sqrt(variances) * jax.random.normal(keys[0], variances.shape)
    white = jnp.sqrt(noise) * jax.random.normal(keys[1], problem.power.shape)
    known = jnp.sqrt(problem.known_noise) * jax.random.normal(keys[2], problem.power.shape)
    # Prior draws, each moved by its share of what their sum gets wrong.
    error = (jnp.sqrt(problem.power) - parts.sum(axis=0) - white - known) / (
        atoms @ activations + noise + problem.known_noise
    )
    energy = seen * (parts + variances * error) ** 2 / 2

    def inverse_gamma(key: Array, count: Any, scale: Array) -> Array:
        return scale / jax.random.gamma(key, problem.shape + count / 2, scale.shape)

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
