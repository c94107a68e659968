from functools import cache, partial

import jax
import numpy as np
import pytest
from audiobayes.audio import Clip
from audiobayes.inference import Gibbs, fit
from audiobayes.inference import nmf_gibbs as gibbs
from audiobayes.inference.multiplicative import Factors, Problem
from audiobayes.models import ISNMF
from numpyro import handlers
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.util import log_density

# At this rate a frame has three bins.
MODEL, SHAPE = (
    ISNMF(2, shape=4.0, floor_db=20.0, noise_db=(10.0, 20.0), reference_db=0.0),
    {"rate": 125, "length": 32},
)


COUNT = 4000


@cache
def prior_draws():
    return jax.jit(partial(Predictive(MODEL, num_samples=COUNT, parallel=True), **SHAPE))(jax.random.key(0))


def joint_z_scores(sweep):
    """Draw everything from the program, take Gibbs steps, and see how far test quantities have moved."""
    prior = prior_draws()
    problem = Problem.of(MODEL, MODEL.scene(None, **SHAPE))
    before = Factors(prior["atoms"], prior["activations"], prior["noise_variance"])

    def walk(factors, power, key):
        return jax.lax.scan(
            lambda now, key: (sweep(problem._replace(power=power), now, key), None),
            factors,
            jax.random.split(key, 3),
        )[0]

    def quantities(factors, power):
        values = factors._asdict() | {"power": power}
        site = handlers.trace(handlers.substitute(handlers.seed(MODEL, 0), values)).get_trace(**SHAPE)[
            "power"
        ]
        logs = jax.tree.map(jax.numpy.log, factors)
        return jax.numpy.array(
            [
                site["fn"].log_prob(power),
                *(part.mean() for part in logs),
                *((part**2).mean() for part in logs),
            ]
        )

    after = jax.jit(jax.vmap(walk))(before, prior["power"], jax.random.split(jax.random.key(1), COUNT))
    change = np.subtract(*map(jax.jit(jax.vmap(quantities)), (after, before), [prior["power"]] * 2))
    return np.abs(change.mean(axis=0)) / change.std(axis=0) * np.sqrt(COUNT)


def test_the_kernel_leaves_the_programs_joint_distribution_unchanged(x64):
    assert joint_z_scores(gibbs.sweep).max() < 4


@pytest.mark.parametrize("fault", ["shape", "factor of two", "other data"])
def test_a_planted_fault_is_caught(x64, fault):
    def faulty(problem, factors, key):
        changes = {
            "shape": {"shape": problem.shape + 0.5},
            "factor of two": {"power": 2 * problem.power},
            "other data": {"power": problem.power[:, ::-1]},
        }
        return gibbs.sweep(problem._replace(**changes[fault]), factors, key)

    assert joint_z_scores(faulty).max() > 6


def test_gibbs_agrees_with_nuts_under_numpyros_mcmc_with_a_dropped_frame(x64):
    clip = Clip(np.random.default_rng(0).normal(0, 5, 40), 125).with_gaps([(0.08, 0.12)])
    found = []
    for kernel in (Gibbs(MODEL), NUTS(MODEL)):
        chain = MCMC(kernel, num_warmup=400, num_samples=3000, progress_bar=False)
        chain.run(jax.random.key(0), clip)
        draws = chain.get_samples()
        logs = np.log(
            np.column_stack(
                [draws["atoms"].sum(axis=2), draws["activations"].sum(axis=1), draws["noise_variance"]]
            )
        )
        moments = np.column_stack([logs, (logs - logs.mean(axis=0)) ** 2])
        found.append((moments.mean(axis=0), moments.var(axis=0) / effective_sample_size(moments[None])))
    assert np.all(np.abs(found[0][0] - found[1][0]) < 4 * np.sqrt(found[0][1] + found[1][1]))


@pytest.mark.parametrize("inputs", [{}, {"noise_sd": 0.15}])
def test_multiplicative_updates_never_lower_the_programs_density(x64, noisy, inputs):
    clip = noisy.with_gaps([(0.1, 0.13)])
    posterior = fit(ISNMF(3), clip, "mu", **inputs)
    assert np.all(np.diff(posterior.objective) > -1e-7)
    assert posterior.objective[-1] > posterior.objective[0] + 10
    density = log_density(ISNMF(3), (clip,), inputs, posterior.estimate)[0]
    assert posterior.objective[-1] == pytest.approx(float(density), rel=1e-8)
