"""A family's Gibbs sweeps as a sampler, with NUTS for any sites that an edit has made inexact."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import handlers
from numpyro.infer.util import constrain_fn, potential_energy

from ...audio import InputError
from ..core import hooks
from ..core.hooks import Effort, Sweeper
from ..core.program import LARGE, Program, Values
from ..core.result import Options, Run
from ..core.target import unconstrained
from . import nuts
from .engine import Kernel
from .sampling import Placed, Sampler


class GibbsState(NamedTuple):
    z: dict[str, Array]
    hmc_state: Any
    warmup_left: Array


class GibbsSampler(Sampler):
    """A site's exact step holds as long as every term of the density that involves the site is what the
    kernel assumes. The other sites are held during the sweep, and then take a step of NUTS together.
    """

    optimised = True

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.exact, self._loose = hooks.sweeper(self.program.model, self.reading), self.reading.touched
        if self.keywords and not self._loose:
            raise InputError(f"Every site has an exact step, so {', '.join(self.keywords)} would do nothing.")
        self.keywords = nuts.validated(self.keywords)

    @staticmethod
    def effort(program: Program, method: Any) -> Effort:
        return Effort(150, 100, 1650) if program.size > LARGE else Sampler.effort(program, method)

    def kernel(self, context: Values) -> Kernel:
        """The context holds any other `observed` values, and the values that the user has `given`."""
        observed = context["observed"] or self.exact.observed
        settings = {"step_size": 0.1, "max_tree_depth": 7} | self.keywords

        def init(key: Array, values: Values) -> GibbsState:
            known, inner = {**values, **observed}, None
            if self._loose:
                free = unconstrained(self._given(known), known, key)[0]
                inner = nuts.launch(self._energy(known), free, key, self.warmup, settings)
            return GibbsState(dict(values), inner, jnp.asarray(self.warmup))

        def step(key: Array, state: GibbsState) -> tuple[GibbsState, Values]:
            (sweep_key, nuts_key), (values, inner, left) = jax.random.split(key), state
            swept = self.exact.sweep(values, observed, sweep_key)
            values = {name: value if name in self._loose else swept[name] for name, value in values.items()}
            if self._loose:
                energy = self._energy(known := {**values, **observed})
                inner = nuts.transition(
                    energy, nuts.refreshed(energy, inner), nuts_key, self.warmup, settings
                )
                values |= self._constrained(inner.z, known)
            # Only in the warm-up, so that the chain proper keeps the posterior of the labelled sites.
            aligned = dict(self.exact.align(values, context["given"]))
            values = jax.tree.map(partial(jnp.where, left > 0), aligned, values)
            return GibbsState(values, inner, jnp.maximum(left - 1, 0)), nuts.statistics(state, inner)

        return Kernel(init, step, lambda state: state.z)

    def search(self, run: Run, options: Options) -> list[Placed]:
        own = hooks.sweeper(self.program.model, run.reading) if run.reading.seed else None
        inits = run.draws or [run.init] * options.chains
        return [
            ({"observed": {}, "given": dict(init)}, self.first(key, init, own))
            for key, init in zip(jax.random.split(run.key, options.chains), inits, strict=True)
        ]

    def at(self, values: Values, observed: Values) -> Placed:
        return {"observed": dict(observed), "given": {}}, dict(values)

    def first(self, key: Array, init: Values, sweeper: Sweeper | None = None) -> Values:
        """The kernel's own start, with prior medians for the sites that it does not know."""
        values = {**(sweeper or self.exact).start(key), **init}
        if self._loose:
            free = unconstrained(self.program, values, key)[0]
            values |= self._constrained({name: free[name] for name in self._loose}, values)
        return {name: jnp.asarray(value) for name, value in values.items()}

    def _given(self, known: Values) -> Callable[[], Any]:
        """Seeded, for the sound that a program draws when it is given no clip."""
        fixed = {name: value for name, value in known.items() if name not in self._loose}
        return handlers.condition(handlers.seed(self.program, 0), fixed)

    def _energy(self, known: Values) -> nuts.Energy:
        return lambda free: potential_energy(self._given(known), (), {}, free)

    def _constrained(self, free: Values, known: Values) -> dict[str, Array]:
        return constrain_fn(self._given(known), (), {}, dict(free))
