"""The zoo's Gibbs kernels behind NumPyro's interface."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.infer.mcmc import MCMCKernel

from ...audio import InputError
from ..core.hooks import sweeper
from ..core.program import Values


class GibbsState(NamedTuple):
    z: dict[str, Array]
    rng_key: Array


class Gibbs(MCMCKernel):
    """The Gibbs kernel of any model that lists the method "gibbs", for `numpyro.infer.MCMC`.

    Chains start near a mode.

    >>> from numpyro.infer import MCMC
    >>> from audiobayes.audio import example
    >>> from audiobayes.models import ISNMF
    >>> chain = MCMC(Gibbs(ISNMF(components=2)), num_warmup=5, num_samples=5, progress_bar=False)
    >>> chain.run(jax.random.key(0), example("speech").cut(0.4, 0.6))
    >>> chain.get_samples()["atoms"].shape
    (5, 257, 2)
    """

    sample_field = "z"
    default_fields = ("z",)

    def __init__(self, model: Any) -> None:
        if "gibbs" not in getattr(model, "methods", ()):
            raise InputError(f"{model!r} has no Gibbs kernel. Use NUTS, or write a kernel of your own.")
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
        with jax.ensure_compile_time_eval():  # parallel chains are traced, and the kernel outlives the trace
            self._kernel = sweeper(self.model, *model_args, **model_kwargs)
        values = dict(self._kernel.start(jax.random.fold_in(rng_key, 1))) | dict(init_params or {})
        return GibbsState({name: jnp.asarray(value) for name, value in values.items()}, rng_key)

    def sample(self, state: GibbsState, model_args: tuple, model_kwargs: Values) -> GibbsState:
        key, now = jax.random.split(state.rng_key)
        return GibbsState(dict(self._kernel.sweep(state.z, self._kernel.observed, now)), key)
