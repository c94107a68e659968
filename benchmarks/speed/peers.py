"""The sum of modulated sub-bands, set up for other Kalman and Gaussian-process libraries.

Each builder does its set-up at once and returns a function of no arguments, so only the work is timed.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from audiobayes.models import SubbandSum
from jaxtyping import Float

Job = Callable[[], Any]


def _state_space(model: SubbandSum) -> tuple[np.ndarray, ...]:
    """Transition, innovation variances, stationary variances and observation rows for [Re z; Im z]."""
    real, imaginary = np.diag(model.psi * np.cos(model.omega)), np.diag(model.psi * np.sin(model.omega))
    stationary, amplitude = np.tile(model.variance, 2), np.asarray(model.amplitude).T
    rows = np.concatenate([amplitude, 0 * amplitude], axis=1)[:, None]
    transition = np.block([[real, -imaginary], [imaginary, real]])
    return transition, stationary * (1 - np.tile(model.psi, 2) ** 2), stationary, rows


def celerite2_likelihood(model: SubbandSum, samples: Float[np.ndarray, "time"]) -> Job:
    from celerite2 import driver

    time, amplitude = np.arange(len(samples), dtype=float), np.asarray(model.amplitude).T
    phase, variance = np.outer(time, model.omega), np.asarray(model.variance)
    right = np.ascontiguousarray(
        np.concatenate([amplitude * np.cos(phase), amplitude * np.sin(phase)], axis=1)
    )
    left, rates = right * np.tile(variance, 2), -np.log(np.tile(np.asarray(model.psi), 2))
    diagonal = amplitude**2 @ variance + np.asarray(model.noise_variance)
    column = np.array(samples)[:, None]

    def run() -> float:
        pivots, factor = driver.factor(time, rates, diagonal, left, right, diagonal.copy(), right.copy())
        error = driver.solve_lower(time, rates, left, factor, column, column.copy())[:, 0]
        return -0.5 * np.sum(np.log(2 * np.pi * pivots) + error**2 / pivots)

    return run


def _dynamax_parameters(model: SubbandSum) -> Any:
    from dynamax.linear_gaussian_ssm.inference import make_lgssm_params

    transition, innovation, stationary, rows = map(jnp.asarray, _state_space(model))
    noise = model.noise_variance[:, None, None]
    return make_lgssm_params(
        0 * stationary, jnp.diag(stationary), transition, jnp.diag(innovation), rows, noise
    )


def dynamax_likelihood(model: SubbandSum, samples: Float[np.ndarray, "time"]) -> Job:
    from dynamax.linear_gaussian_ssm import lgssm_filter

    run = jax.jit(lambda parameters, data: lgssm_filter(parameters, data).marginal_loglik)
    return partial(run, _dynamax_parameters(model), samples[:, None])


def dynamax_smoother(model: SubbandSum, samples: Float[np.ndarray, "time"]) -> Job:
    from dynamax.linear_gaussian_ssm import lgssm_smoother

    @jax.jit
    def run(parameters: Any, data: jax.Array) -> tuple[jax.Array, jax.Array]:
        found, rows = lgssm_smoother(parameters, data), parameters.emissions.weights[:, 0]
        variance = jnp.einsum("ti,tij,tj->t", rows, found.smoothed_covariances, rows)
        return jnp.sum(rows * found.smoothed_means, axis=1), variance

    return partial(run, _dynamax_parameters(model), samples[:, None])


def cuthbert_likelihood(model: SubbandSum, samples: Float[np.ndarray, "time"]) -> Job:
    import cuthbert
    from cuthbert.gaussian.kalman import build_filter

    transition, innovation, stationary, rows = map(jnp.asarray, _state_space(model))
    square_root_filter = build_filter(
        0 * stationary,
        jnp.diag(jnp.sqrt(stationary)),
        lambda _: (transition, 0 * stationary, jnp.diag(jnp.sqrt(innovation))),
        lambda step: (step[0], jnp.zeros(1), jnp.sqrt(step[1])[None, None], step[2][None]),
    )

    @jax.jit
    def run(inputs: tuple[jax.Array, ...]) -> jax.Array:
        states = cuthbert.filter(square_root_filter, inputs, square_root_filter.init_prepare())
        return states.log_normalizing_constant[-1]

    return partial(run, (rows, model.noise_variance, samples))
