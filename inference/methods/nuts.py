"""NumPyro's No-U-Turn Sampler, on the whitened posterior.

M. D. Hoffman and A. Gelman. "The No-U-Turn Sampler: Adaptively Setting Path Lengths in Hamiltonian Monte Carlo".
Journal of Machine Learning Research 15, 1593–1623, 2014.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo

from ...audio import InputError
from ...audio.errors import finite_number, whole_number
from ..core.program import Values
from ..core.result import Options, Run
from .engine import Kernel
from .gradients import GradientSampler
from .optimise import log_density_slope
from .sampling import Placed

_SWITCHES = (
    "dense_mass",
    "adapt_step_size",
    "adapt_mass_matrix",
    "regularize_mass_matrix",
    "find_heuristic_step_size",
    "forward_mode_differentiation",
)
KEYWORDS = ("target_accept_prob", "max_tree_depth", "step_size", *_SWITCHES)
"""Those of `numpyro.infer.NUTS` that mean the same for a whitened position."""
# ArviZ's name for each field of NumPyro's states
_STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "num_steps": "n_steps",
    "accept_prob": "acceptance_rate",
    "temperature": "temperature",
}

Energy = Callable[[Any], Array]


class Nuts(GradientSampler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.keywords = {"step_size": 0.3, "target_accept_prob": 0.85} | validated(self.keywords)

    def kernel(self, context: Values) -> Kernel:
        target = replace(self.blank, **context)

        def init(key: Array, point: ParamInfo) -> HMCState:
            return launch(target.energy, point, key, self.warmup, self.keywords)

        def step(key: Array, state: HMCState) -> tuple[HMCState, Values]:
            energy = self.completed(target, state.z, key).energy
            state = state if self.imputer is None else refreshed(energy, state)
            moved = transition(energy, state, key, self.warmup, self.keywords)
            return moved, statistics(state, moved)

        return Kernel(init, step, lambda state: target.values(state.z))

    def search(self, run: Run, options: Options) -> list[Placed]:
        target, starts = self.scattered(run, options.chains, options.progress)
        self.keywords.setdefault("max_tree_depth", 6 if target.large else 8 if target.whitened else 10)
        slope = log_density_slope(target)  # compiled already, if the target was centred
        return [
            (replace(target, observed={}).arrays, ParamInfo(one, *(-np.asarray(part) for part in slope(one))))
            for one in starts
        ]

    def at(self, values: Values, observed: Values) -> Placed:
        target = replace(self.blank.through(values), observed=observed)
        return target.arrays, ParamInfo(jnp.zeros(target.size), None, None)


def launch(energy: Energy, point: Any, key: Array, warmup: int, keywords: Values) -> HMCState:
    return hmc(energy)[0](point, warmup, trajectory_length=None, rng_key=key, **keywords)


def transition(energy: Energy, state: HMCState, key: Array, warmup: int, keywords: Values) -> HMCState:
    first, following = hmc(energy)
    # NumPyro's step reads its settings from the latest call of its start. That call's result is never computed.
    point = ParamInfo(state.z, state.potential_energy, state.z_grad)
    first(point, warmup, trajectory_length=None, rng_key=key, **keywords)
    return following(state._replace(rng_key=key))


def refreshed(energy: Energy, state: HMCState) -> HMCState:
    """For an energy that has changed since the last step."""
    value, slope = jax.value_and_grad(energy)(state.z)
    return state._replace(potential_energy=value, z_grad=slope)


def statistics(before: Any, state: Any) -> dict[str, Array]:
    """Of a step of any of NumPyro's kernels. The energy's change in one step cannot be had from thinned draws."""
    before, inner = (getattr(one, "hmc_state", one) for one in (before, state))
    found = {
        name: jnp.asarray(getattr(inner, field)) for field, name in _STATS.items() if hasattr(inner, field)
    }
    if hasattr(inner, "potential_energy"):
        found["lp"] = -jnp.asarray(inner.potential_energy)
    if hasattr(inner, "energy"):
        found["energy_change"] = jnp.asarray(inner.energy - before.energy)
    return found


def validated(keywords: Values) -> dict[str, Any]:
    """As plain values, which a file can hold."""
    found = dict(keywords)
    for name, value in keywords.items():
        if name in _SWITCHES and not isinstance(value, bool):
            raise InputError(
                f"{name} must be True or False here, not {value!r}. The sites are sampled as one vector."
            )
        if name == "max_tree_depth":  # a pair is for the warm-up and for the rest
            paired = isinstance(value, tuple | list) and len(value) == 2
            found[name] = (
                tuple(whole_number(name, one) for one in value) if paired else whole_number(name, value)
            )
        elif name not in _SWITCHES:
            found[name] = finite_number(name, value, above=0)
    if found.get("target_accept_prob", 0) >= 1:
        raise InputError(f"target_accept_prob must be below 1, not {found['target_accept_prob']}.")
    return found
