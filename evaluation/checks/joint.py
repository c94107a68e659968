"""Geweke's joint-distribution test of a Markov kernel against its NumPyro program.

J. Geweke. "Getting It Right: Joint Distribution Tests of Posterior Simulators". Journal of the American Statistical
Association 99(467), 799–804, 2004.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from ...audio.errors import seed_number, whole_number
from ...inference.core.program import Values
from ...inference.methods.gibbs import Sweeps
from .simulation import Simulator, Step

Z_LIMIT = 4.0


def joint_test(
    model: Callable[..., Any],
    step: Step | None = None,
    *,
    observed: str | None = None,
    replicates: int = 2000,
    steps: int = 3,
    seed: int = 0,
    **inputs: Any,
) -> pd.DataFrame:
    """Draw parameters and data from the prior, take kernel steps, and see whether their joint law has moved.

    Args:
        model: Called as `model(**inputs)`, it must draw its data.
        step: `step(values, data, key)` returns new values. Both are dicts of sites by name, and it
            must be a pure JAX function. By default, the model's own Gibbs kernel.
        observed: The site that holds the data. By default the last that is sampled.

    Returns:
        A row for each test quantity: the log-likelihood, and each site's level and spread. `z` is its
        mean change in standard errors, and a right kernel has `passed` (|z| < 4) in every row.
        `moved` is the share of replicates that changed: a kernel that does nothing also passes.

    >>> import numpyro, numpyro.distributions as dist
    >>> def level(y=None):
    ...     numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal()), 1.0), obs=y)
    >>> def step(values, data, key):
    ...     return {"mean": dist.Normal(data["y"] / 2, 0.5**0.5).sample(key)}
    >>> bool(joint_test(level, step).passed.all())
    True
    """
    replicates, steps = whole_number("replicates", replicates, least=100), whole_number("steps", steps)

    simulator = Simulator(model, observed, inputs)

    def replicate(key: Array) -> tuple[Values, Values]:
        prior_key, step_key = jax.random.split(key)
        before, data = simulator.draw(prior_key)
        keys = jax.random.split(step_key, steps)
        after = jax.lax.scan(lambda now, key: ({**now, **kernel(now, data, key)}, None), before, keys)[0]
        return simulator.quantities(key, before, data), simulator.quantities(key, after, data)

    with jax.enable_x64(True):
        kernel = Sweeps(model, **inputs) if step is None else step
        keys = jax.random.split(jax.random.key(seed_number(seed)), replicates)
        # One at a time: batched linear algebra can deadlock JAX's thread pool on a machine with few cores.
        first, last = jax.device_get(jax.lax.map(replicate, keys))
    rows = {}
    for name in first:
        before, after = (np.reshape(side[name], (replicates, -1)).astype(float) for side in (first, last))
        # Robust scores, so that heavy tails cannot hide a fault or fake one
        centre = np.median(before, axis=0)
        scale = np.subtract(*np.quantile(before, [0.9, 0.1], axis=0)) / 2 + 1e-12
        scores = np.tanh((np.stack([before, after]) - centre) / scale / 2)
        for label, values in {"level": scores, "spread": scores**2}.items():
            change = np.subtract(*values.mean(axis=2)[::-1])
            z = change.mean() / (change.std() + 1e-300) * np.sqrt(replicates)
            rows[f"{name}, {label}"] = {"z": z, "moved": np.mean(change != 0), "passed": abs(z) < Z_LIMIT}
    return pd.DataFrame.from_dict(rows, orient="index")
