"""The zoo's Gibbs kernels for use outside `fit`: as a plain function, and behind NumPyro's interface."""

from typing import Any, NamedTuple

import jax
from jax import Array
from numpyro.infer.mcmc import MCMCKernel

from ...audio import InputError
from ..core.program import Program, Values
from .choice import choose
from .sweeps import GibbsSampler, GibbsState


class Sweeps(GibbsSampler):
    """The sampler of `model(*arguments, **inputs)`."""

    def __init__(self, model: Any, *arguments: Any, **inputs: Any) -> None:
        program = Program(model, arguments[0] if arguments else inputs.pop("clip", None), inputs)
        plan = choose(program, "gibbs")
        super().__init__(plan.reading, plan.method, 0, {})

    def __call__(self, values: Values, observed: Values, key: Array) -> Values:
        """One sweep with no adaptation, as `joint_test` takes it."""
        context, start = self.at(values, observed)
        kernel = self.kernel(context)
        return kernel.step(key, kernel.init(key, start))[0].z


class KeyedState(NamedTuple):
    z: dict[str, Array]
    hmc_state: Any
    warmup_left: Array
    rng_key: Array


class Gibbs(MCMCKernel):
    """The Gibbs kernel of any model that lists the method "gibbs", for `numpyro.infer.MCMC`.

    Chains start scattered. Priors are read from the program. If an edit to a prior, or an added
    site or factor, leaves some sites with no exact step, those sites take a step of NUTS instead.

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
    ) -> KeyedState:
        if jax.random.key_data(rng_key).ndim > 1:
            raise InputError('Run these chains with chain_method="sequential" or "parallel".')
        with jax.ensure_compile_time_eval():  # parallel chains are traced, and the kernel outlives the trace
            self._sweeps = Sweeps(self.model, *model_args, **model_kwargs)
        self._sweeps.warmup, self._given = num_warmup, dict(init_params or {})
        start_key, init_key, key = jax.random.split(rng_key, 3)
        state = self._kernel.init(init_key, self._sweeps.first(start_key, self._given))
        return KeyedState(**state._asdict(), rng_key=key)

    def sample(self, state: KeyedState, model_args: tuple, model_kwargs: Values) -> KeyedState:
        key, now = jax.random.split(state.rng_key)
        return KeyedState(**self._kernel.step(now, GibbsState(*state[:-1]))[0]._asdict(), rng_key=key)

    @property
    def _kernel(self) -> Any:
        return self._sweeps.kernel({"observed": {}, "given": self._given})
