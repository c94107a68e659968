"""The zoo's Gibbs kernels behind NumPyro's interface, with NUTS for any sites that an edit has made inexact."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import handlers
from numpyro.infer.hmc import hmc
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import constrain_fn, potential_energy

from ...audio import InputError
from ..core import hooks
from ..core.program import LARGE, Program, Values
from ..core.result import Options, Result
from ..core.target import unconstrained
from . import mcmc
from .choice import choose


class GibbsState(NamedTuple):
    z: dict[str, Array]
    rng_key: Array
    hmc_state: Any = None
    warmup_left: Any = 0


class Sweeps:
    """A program's Gibbs chain as pure functions of its latent and observed values.

    A site's exact step holds as long as every term of the density that involves the site is what the
    kernel assumes. The other sites are held during the sweep, and then take a step of NUTS together.
    """

    def __init__(self, model: Any, *arguments: Any, **inputs: Any) -> None:
        self._program = Program(model, arguments[0] if arguments else inputs.pop("clip", None), inputs)
        reading = choose(self._program, "gibbs").reading
        self.exact, self._loose = hooks.sweeper(model, reading), reading.touched
        self._launch, self._nuts = hmc(potential_fn_gen=self._potential)

    def first(self, key: Array, init: Values) -> Values:
        """The kernel's own start, with prior medians for the sites that it does not know."""
        values = {**self.exact.start(key), **init}
        if self._loose:
            free = unconstrained(self._program, values, key)[0]
            values |= self._constrained({name: free[name] for name in self._loose}, values)
        return {name: jnp.asarray(value) for name, value in values.items()}

    def begin(self, values: Values, observed: Values, key: Array, warmup: int) -> GibbsState:
        if not self._loose:
            return GibbsState(dict(values), key)
        (key, nuts_key), known = jax.random.split(key), {**values, **observed}
        free = unconstrained(self._given(known), known, key)[0]
        state = self._launch(free, warmup, 0.1, max_tree_depth=7, model_args=(known,), rng_key=nuts_key)
        return GibbsState(dict(values), key, state)

    def advance(self, state: GibbsState, observed: Values) -> GibbsState:
        key, now = jax.random.split(state.rng_key)
        swept = self.exact.sweep(state.z, observed, now)
        values = {name: value if name in self._loose else swept[name] for name, value in state.z.items()}
        if not self._loose:
            return GibbsState(values, key)
        known = {**values, **observed}
        energy, slope = jax.value_and_grad(self._potential(known))(state.hmc_state.z)
        moved = self._nuts(state.hmc_state._replace(potential_energy=energy, z_grad=slope), (known,))
        return GibbsState(values | self._constrained(moved.z, known), key, moved)

    def __call__(self, values: Values, observed: Values, key: Array) -> Values:
        """One sweep with no adaptation, as `joint_test` takes it."""
        return self.advance(self.begin(values, observed, key, 0), observed).z

    def _given(self, known: Values) -> Callable[[], Any]:
        """Seeded, for the sound that a program draws when it is given no clip."""
        fixed = {name: value for name, value in known.items() if name not in self._loose}
        return handlers.condition(handlers.seed(self._program, 0), fixed)

    def _potential(self, known: Values) -> Callable[[Values], Array]:
        return lambda free: potential_energy(self._given(known), (), {}, free)

    def _constrained(self, free: Values, known: Values) -> dict[str, Array]:
        return constrain_fn(self._given(known), (), {}, dict(free))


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
        self._arguments: tuple[Any, Any] = (None, None)

    def _prepare(self, arguments: tuple, inputs: Values) -> Sweeps:
        if arguments is not self._arguments[0] or inputs is not self._arguments[1]:
            # Parallel chains are traced, and the kernel outlives the trace.
            with jax.ensure_compile_time_eval():
                self._sweeps = Sweeps(self.model, *arguments, **inputs)
            self._arguments = (arguments, inputs)
        return self._sweeps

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
        self._prepare(model_args, model_kwargs)
        self._given = init_params or {}
        values = self._sweeps.first(jax.random.fold_in(rng_key, 1), self._given)
        state = self._sweeps.begin(values, self._sweeps.exact.observed, rng_key, num_warmup)
        return state._replace(warmup_left=jnp.asarray(num_warmup))

    def sample(self, state: GibbsState, model_args: tuple, model_kwargs: Values) -> GibbsState:
        exact, left = self._sweeps.exact, state.warmup_left
        moved = self._sweeps.advance(state, exact.observed)
        # Only in the warm-up, so that the chain proper keeps the posterior of the labelled sites.
        values = jax.tree.map(partial(jnp.where, left > 0), dict(exact.align(moved.z, self._given)), moved.z)
        return moved._replace(z=values, warmup_left=jnp.maximum(left - 1, 0))


def run(program: Program, init: Values | None, key: Array, options: Options) -> Result:
    """The method "gibbs"."""
    kernel = Gibbs(program.model)
    draws = kernel._prepare(program.arguments, program.inputs).exact.draws
    if draws and options.thorough and options.draws is None and program.size > LARGE:
        options = replace(options, draws=draws)
    return mcmc.custom(kernel, program, init, key, options)
