"""Leave-one-out for a likelihood that is scaled.

A point that counts ten times moves the posterior too far for its draws to be reweighted. So each point's own
posterior is found by Newton's method, and draws from the Gaussian there are weighted towards it.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float, Int
from scipy.special import logsumexp

from ...audio import InputError
from ...inference import Posterior
from ...inference.core.compiling import once
from ...inference.core.target import Target
from . import importance

_MOST_PARAMETERS, _MOST_POINTS = 200, 2000
_DRAWS, _NEWTON_STEPS = 1000, 8


def applies(posterior: Posterior) -> bool:
    program = posterior.program
    observed = program.names("observed")
    one_site = len(observed) == 1 and not program.names("factor")
    return one_site and program.sites[observed[0]].scaled and posterior.kind != "point"


def leave_one_out(
    posterior: Posterior, points: Int[np.ndarray, "points"]
) -> Float[np.ndarray, "points draws"]:
    """For each point, terms whose mean is its unscaled density under the posterior of the others. In logarithms."""
    program = posterior.program.verified()
    refusal = InputError(
        f"{program.label} scales its likelihood, and its points cannot be left out reliably. Remove the scale, or "
        "fit to hide_blocks(clip)."
    )
    latent, (name,) = program.names("latent"), program.names("observed")
    discrete = any(program.sites[one].discrete for one in latent)
    if discrete or program.size > _MOST_PARAMETERS or len(points) > _MOST_POINTS:
        raise refusal

    def densities(target: Target, position: Array) -> tuple[Array, Array]:
        site = program.trace(target.values(position))[name]
        distribution = site["fn"]
        while isinstance(distribution, dist.Independent):
            distribution = distribution.base_dist
        if distribution.event_shape == np.shape(site["value"]):
            raise refusal
        each = distribution.log_prob(site["value"])
        return each.ravel(), (site["scale"] * each).ravel()

    def without(target: Target, noise: Array, point: Array) -> tuple[Array, Array]:
        def energy(position: Array) -> Array:
            return target.energy(position) + densities(target, position)[1][point]

        def newton(position: Array, _: None) -> tuple[Array, Array]:
            curvature = jax.hessian(energy)(position)
            return position - jnp.linalg.solve(curvature, jax.grad(energy)(position)), curvature

        mode, curvatures = lax.scan(newton, jnp.zeros(target.size), length=_NEWTON_STEPS)
        draws = mode + solve_triangular(jnp.linalg.cholesky(curvatures[-1]).T, noise.T).T
        weights = jnp.sum(noise**2, axis=1) / 2 - jax.vmap(energy)(draws)
        return weights, jax.vmap(lambda one: densities(target, one)[0][point])(draws)

    def every(centre: dict[str, Array]) -> tuple[Array, Array]:
        target = Target(program).through(centre)
        noise = jax.random.normal(jax.random.key(posterior.seed), (_DRAWS, target.size))
        return lax.map(partial(without, target, noise), jnp.asarray(points))

    with jax.enable_x64(True):
        weights, density = once(every, {one: posterior.estimate[one] for one in latent})
    if not np.isfinite(weights).all() or importance.k_hat(weights.T).max() > 1:
        raise refusal
    return weights - logsumexp(weights, axis=1, keepdims=True) + np.log(_DRAWS) + density
