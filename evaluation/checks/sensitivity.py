"""How far a posterior leans on its prior, by Kallioinen and others' power-scaling.

N. Kallioinen, T. Paananen, P.-C. Bürkner and A. Vehtari. "Detecting and Diagnosing Prior and Likelihood Sensitivity
with Power-Scaling". Statistics and Computing 34, 57, 2024.
"""

from collections.abc import Sequence

import jax
import numpy as np
import pandas as pd
from numpyro.infer.inspect import get_model_relations

from ...audio import InputError
from ...inference import Posterior
from ...inference.results import arviz_versions, convergence

SENSITIVE = 0.05  # a normal mean then moves by about a quarter of a standard deviation as the power doubles
_MOST_ELEMENTS, _FEWEST_DRAWS = 100, 100


def prior_sensitivity(posterior: Posterior, sites: Sequence[str] | None = None) -> pd.DataFrame:
    """How fast each quantity's posterior moves if the prior, or the likelihood, is raised to a power near one.

    The draws are reweighted, so nothing is fitted again.

    Args:
        sites: Those whose priors are scaled. By default they are the sites that depend on no other, since the
            lower levels of a hierarchy are the model's structure.

    Returns:
        A row for each element of each latent site, or for 100 elements of a large one. Above 0.05, `prior` or
        `likelihood` matters to it. If both do, its `diagnosis` is "prior-data conflict". If only the prior does,
        it is "weak likelihood". Otherwise it is empty.

    >>> import numpyro, numpyro.distributions as dist
    >>> from audiobayes.inference import fit
    >>> def level(y):
    ...     numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal(0, 0.3))), obs=y)
    >>> prior_sensitivity(fit(level, np.full(10, 3.0))).diagnosis.item()
    'prior-data conflict'
    """
    if not isinstance(posterior, Posterior) or np.prod(posterior.size) < _FEWEST_DRAWS:
        raise InputError(
            f"prior_sensitivity needs a fit with at least {_FEWEST_DRAWS} draws. Fit with a sampler."
        )
    program = posterior.program.verified()
    latent = program.names("latent")
    if sites is None:
        with jax.enable_x64(True):
            parents = get_model_relations(program)["sample_sample"]
        sites = [name for name in latent if not set(parents.get(name, ())) - {name}]
    sites = [sites] if isinstance(sites, str) else list(sites)
    if not sites or not set(sites) <= set(latent):
        raise InputError(f"sites must be some of the latent sites: {', '.join(latent)}.")
    recorded = not program.names("factor") and "log_likelihood" in posterior.identified
    terms = [] if recorded else program.names("observed") + program.names("factor")
    densities = posterior.log_densities(sites + terms)
    zero = np.zeros(posterior.size)
    prior = sum((densities[name] for name in sites), zero)
    likelihood = (
        posterior.identified["log_likelihood"] if recorded else sum((densities[name] for name in terms), zero)
    )

    labels, columns = [], []
    for name in latent:
        value = posterior.chains[name]
        places = np.flatnonzero(convergence.varying(value))
        places = places[:: max(1, -(-len(places) // _MOST_ELEMENTS))]
        labels += [
            f"{name}{[int(one) for one in np.unravel_index(at, value.shape[2:])] or ''}" for at in places
        ]
        columns.append(value.reshape(zero.size, -1)[:, places].astype(float))
    parts = {"prior": prior, "likelihood": likelihood}
    table = pd.DataFrame(
        {name: arviz_versions.power_scaling(np.hstack(columns), one.ravel()) for name, one in parts.items()},
        labels,
    )
    cause = np.where(table.likelihood > SENSITIVE, "prior-data conflict", "weak likelihood")
    return table.assign(diagnosis=np.where(table.prior > SENSITIVE, cause, ""))
