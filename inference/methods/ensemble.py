"""NumPyro's ensemble kernels, whose chains move together."""

from copy import copy
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from numpyro.infer import MCMC

from ..core.identified import identified
from ..core.program import Program, Values
from ..core.result import Options, Result

_DRAWS, _WARMUP = 1000, 1000  # a step is cheap, and goes less far than one of NUTS
_FEWEST = 16


def run(kernel: Any, program: Program, key: Array, options: Options) -> Result:
    """Each walker is a chain. Their number is raised to an even one, and to at least twice that of the parameters."""
    walkers = max(options.chains + options.chains % 2, 2 * program.size + 2, _FEWEST)
    # Shuffled walkers would trade places at every step, and R-hat could never tell that they disagree.
    kernel = copy(kernel)
    kernel._randomize_split = False
    sampler = MCMC(
        kernel,
        num_warmup=_WARMUP if options.warmup is None else options.warmup,
        num_samples=options.draws or _DRAWS,
        num_chains=walkers,
        chain_method="vectorized",
        progress_bar=bool(options.progress),
    )
    run_key, side_key = jax.random.split(key)
    sampler.run(run_key, *program.arguments, **program.inputs)
    drawn = sampler.get_samples(group_by_chain=True)
    latent = {name: drawn[name] for name in program.names("latent")}

    def described(item: tuple[Values, Array]) -> tuple[Values, Values]:
        return program.with_deterministic(item[0]), identified(program, *item)

    keys = jax.random.split(side_key, (walkers, sampler.num_samples))
    values, summaries = jax.tree.map(np.asarray, lax.map(partial(lax.map, described), (latent, keys)))
    return Result("mcmc", values, identified=summaries)
