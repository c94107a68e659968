"""Any kernel with NumPyro's interface as a sampler, NumPyro's ensembles included.

The kernel gets `init`, and for a model of the zoo the family's start, as its `init_params`. Those are on an
unbounded scale if the kernel has a `postprocess_fn`, as NumPyro's own do. The ensemble kernels `AIES` and `ESS` get
at least 16 walkers, and more than twice as many as there are parameters. Each walker is a chain of 1,000 draws,
after 1,000 of warm-up, and takes at most 8,000 steps to pass its checks. Walkers learn from each other, so their
R-hat is a weaker test than that of independent chains.
"""

from copy import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.mcmc import MCMCKernel

from ..core import hooks
from ..core.compiling import compiled, once
from ..core.hooks import Effort
from ..core.program import Program, Values
from ..core.result import Options, Run
from ..core.target import Target, unconstrained
from . import nuts
from .engine import Chain, Engine, Kernel, Schedule, on_host
from .gradients import resumed
from .optimise import centred
from .sampling import Placed, Sampler

_FEWEST_WALKERS = 16


class OwnKernel(Sampler):
    """An ensemble is one chain of the engine. Each of its walkers is a chain of the posterior."""

    optimised = True

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._kernel, self.walkers = self.method, self.keywords.get("walkers", 0)
        if _is_ensemble(self.method):
            # Shuffled walkers would trade places at every step, and R-hat could never tell that they disagree.
            self._kernel = copy(self.method)
            self._kernel._randomize_split = False

    @staticmethod
    def effort(program: Program, method: Any) -> Effort:
        """An ensemble's step is cheap, and goes less far than one of NUTS."""
        return Effort(1000, 1000, 8000) if _is_ensemble(method) else Sampler.effort(program, method)

    def kernel(self, context: Any) -> Kernel:
        kernel, arguments, inputs = self._kernel, self.program.arguments, self.program.inputs

        def init(key: Array, start: Values | None) -> Any:
            keys = jax.random.split(key, self.walkers) if self.walkers else key
            return kernel.init(keys, self.warmup, start, arguments, inputs)

        def step(_: Array, state: Any) -> tuple[Any, Values]:  # the state has a key of its own
            moved = kernel.sample(state, arguments, inputs)
            return moved, {} if self.walkers else nuts.statistics(state, moved)

        def latent(sampled: Values) -> Values:
            values = kernel.postprocess_fn(arguments, inputs)(sampled)
            return {name: values[name] for name in self.program.names("latent")}

        read = jax.vmap(latent) if self.walkers else latent
        return Kernel(init, step, lambda state: read(getattr(state, kernel.sample_field)))

    def search(self, run: Run, options: Options) -> list[Placed]:
        """Round the family's start and `init`. With neither, the kernel chooses."""
        if _is_ensemble(self.method):
            least = max(options.chains + options.chains % 2, 2 * self.program.size + 2, _FEWEST_WALKERS)
            self.walkers = self.keywords["walkers"] = least
            run = run._replace(draws=run.draws if len(run.draws) == least else ())
        start, count = hooks.start(self.program.model, run.reading, run.init), self.walkers or options.chains
        if not (start.values or run.init):
            return [({}, None)] * (1 if self.walkers else count)
        (search_key, start_key), sites = jax.random.split(run.key), self.program.sites
        discrete = [name for name in self.program.names("latent") if sites[name].discrete]
        drawn = once(lambda: {name: self.program.first_trace()[name]["value"] for name in discrete})
        target = Target(self.program).at(start, {**drawn, **run.init}, search_key)
        target = centred(target, options.progress)
        # With no whitening the posterior's scale is unknown. Only walkers, which must differ, are then moved.
        spread = 2.0 if target.whitened else 0.01 * bool(self.walkers)
        positions = resumed(target, run, spread * jax.random.normal(start_key, (count, target.size)))
        parameters = compiled(lambda at: self._parameters(target.values(at)), positions[0])
        starts = jax.device_get(list(map(parameters, positions)))
        if self.walkers:
            return [({}, jax.tree.map(lambda *each: np.stack(each), *starts))]
        return [({}, one) for one in starts]

    def at(self, values: Values, observed: Values) -> Placed:
        return {}, None if self.walkers else self._parameters(values)

    def begin(self, driver: Engine, placed: Placed, key: np.ndarray, schedule: Schedule) -> Chain:
        """Not compiled, since a kernel may keep what it finds at its start."""
        start = jax.tree.map(jnp.asarray, placed[1])
        return Chain(
            {},
            on_host(self.kernel({}).init(jax.random.wrap_key_data(jnp.asarray(key)), start)),
            key,
            schedule,
        )

    def _parameters(self, values: Values) -> Values:
        """A kernel that transforms its samples, as NumPyro's own do, starts from values on an unbounded scale."""
        if type(self.method).postprocess_fn is MCMCKernel.postprocess_fn:
            return values
        return {**values, **unconstrained(self.program, values, jax.random.key(0))[0]}


def _is_ensemble(kernel: Any) -> bool:
    return getattr(kernel, "is_ensemble_kernel", False)
