"""BlackJAX's ChEES-HMC (Hoffman, Radul and Sountsov): Hamiltonian Monte Carlo for many chains at once.

All the chains of a superchain take equally many leapfrog steps, so none waits for another. They start at one point,
as nested R-hat needs, and share what the warm-up learns. Superchains are independent.

M. D. Hoffman, A. Radul and P. Sountsov. "An Adaptive-MCMC Scheme for Setting Trajectory Lengths in Hamiltonian
Monte Carlo". Artificial Intelligence and Statistics, 2021.

C. C. Margossian and others. "Nested R̂: Assessing the Convergence of Markov Chain Monte Carlo When Running Many
Short Chains". Bayesian Analysis, 2024.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jaxtyping import Float

from ...audio.errors import whole_number
from ..core.hooks import Effort
from ..core.program import LARGE, Program, Values
from ..core.result import Options, Run
from ..core.target import Target
from . import nuts
from .engine import Kernel
from .gradients import GradientSampler
from .sampling import Placed

KEYWORDS = ("target_accept_prob", "step_size", "max_leapfrog_steps")
_SUPERCHAINS, _FEWEST = 4, 4  # of one run; and the chains that each needs to tune itself well
_LEARNING_RATE = 0.15  # of the trajectory's log length
_MEMORY = 0.25  # the masses are averaged over about this share of the steps so far
_JITTER_BITS = 20


class State(NamedTuple):
    chains: Any  # BlackJAX's states, stacked
    tuning: Any  # its step size and trajectory length
    moments: Float[Array, "2 2 size"]  # the mean and the mean square, of positions and of gradients
    age: Array


class Chees(GradientSampler):
    chains = _SUPERCHAINS * _FEWEST

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        given = {"step_size": 0.5, "target_accept_prob": 0.8, "max_leapfrog_steps": 256} | self.keywords
        self.walkers = int(given.pop("walkers", _FEWEST))
        most = whole_number("max_leapfrog_steps", given.pop("max_leapfrog_steps"))
        self.keywords = nuts.validated(given) | {"max_leapfrog_steps": most, "walkers": self.walkers}

    @staticmethod
    def effort(program: Program, method: Any) -> Effort:
        return Effort(100, 50, 450) if program.size > LARGE else Effort(100, 200, 1500)

    def kernel(self, context: Values) -> Kernel:
        # BlackJAX takes over half a second to import.
        from blackjax.adaptation import chees_adaptation
        from blackjax.mcmc import dynamic_hmc, hmc

        target, most = replace(self.blank, **context), self.keywords["max_leapfrog_steps"]
        jitter = partial(dynamic_hmc.halton_sequence, max_bits=_JITTER_BITS)
        optimiser = optax.adam(_LEARNING_RATE, b1=0.0, b2=0.95)
        first_tuning, tune = chees_adaptation.base(
            jitter, lambda index: index + 1, optimiser, self.keywords["target_accept_prob"], 0.5, most
        )
        transition = hmc.build_kernel()

        def init(key: Array, position: Float[Array, "size"]) -> State:
            one = hmc.init(position, partial(_log_density, self.completed(target, position, key)))
            chains = jax.tree.map(lambda leaf: jnp.stack([leaf] * self.walkers), one)
            tuning = first_tuning(jnp.zeros((), int), self.keywords["step_size"])
            moments = jnp.zeros((2, 2, target.size)).at[1].set(1.0)
            return State(chains, tuning._replace(trajectory_length=2.0), moments, jnp.zeros((), int))

        def step(key: Array, state: State) -> tuple[State, Values]:
            tuning, warming, inverse_mass = state.tuning, state.age < self.warmup, _inverse_mass(state)
            averaged = jnp.exp(tuning.log_step_size_moving_average)
            size = jnp.where(warming | (self.warmup == 0), tuning.step_size, averaged)
            length = jitter(state.age) * tuning.trajectory_length
            count = jnp.clip(jnp.ceil(length / size), 1, most).astype(int)

            def move(key: Array, chain: Any) -> tuple[Any, Any]:
                density = partial(_log_density, self.completed(target, chain.position, key))
                chain = chain if self.imputer is None else hmc.init(chain.position, density)
                return transition(key, chain, density, size, inverse_mass, count)

            chains, info = self.over_walkers(move, jax.random.split(key, self.walkers), state.chains)

            def adapted() -> tuple[Any, Array]:
                proposal, outcome = info.proposal, (info.acceptance_rate, info.is_divergent)
                moved = (proposal.position, proposal.momentum, state.chains.position)
                return tune(tuning, *moved, *outcome, inverse_mass), self._moments(state, chains)

            tuned, moments = lax.cond(warming, adapted, lambda: (tuning, state.moments))
            stats = {
                "diverging": info.is_divergent,
                "acceptance_rate": info.acceptance_rate,
                "n_steps": info.num_integration_steps,
                "lp": chains.logdensity,
            }
            return State(chains, tuned, moments, state.age + 1), stats

        return Kernel(init, step, lambda state: jax.vmap(target.values)(state.chains.position))

    def _moments(self, state: State, chains: Any) -> Float[Array, "2 2 size"]:
        """They are held for the last fifth of the warm-up, in which the step size settles."""
        both = jnp.stack([chains.position, chains.logdensity_grad])
        share = (state.age < 0.8 * self.warmup) / (4 + _MEMORY * state.age)
        return state.moments + share * (jnp.stack([both, both**2]).mean(axis=2) - state.moments)

    def search(self, run: Run, options: Options) -> list[Placed]:
        """Several runs are a superchain each."""
        most = 1 if options.runs > 1 else int(np.clip(options.chains // _FEWEST, 2, _SUPERCHAINS))
        count = max(one for one in range(1, most + 1) if options.chains % one == 0)
        self.walkers = self.keywords["walkers"] = options.chains // count
        target, starts = self.scattered(
            run._replace(draws=run.draws[:: self.walkers]), count, options.progress
        )
        return [(replace(target, observed={}).arrays, one) for one in starts]

    def at(self, values: Values, observed: Values) -> Placed:
        target = replace(self.blank.through(values), observed=observed)
        return target.arrays, jnp.zeros(target.size)

    def labelled(self, stats: Values) -> Values:
        chains, draws = stats["lp"].shape
        return {
            **stats,
            "superchain": np.repeat(np.arange(chains) // self.walkers, draws).reshape(chains, -1),
        }


def _log_density(target: Target, position: Float[Array, "size"]) -> Array:
    return -target.energy(position)


def _inverse_mass(state: State) -> Float[Array, "size"]:
    """For a Gaussian this ratio is the variance, after only a few draws. nutpie uses it too."""
    positions, gradients = jnp.maximum(state.moments[1] - state.moments[0] ** 2, 1e-30)
    return jnp.sqrt(positions / gradients)
