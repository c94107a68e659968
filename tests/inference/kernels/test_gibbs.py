from dataclasses import replace

import jax
import numpy as np
import pytest
from agreement import disagreement
from audiobayes.audio import Clip
from audiobayes.evaluation import joint_test
from audiobayes.inference import Gibbs, fit
from audiobayes.inference.methods.gibbs import Sweeps
from audiobayes.models import ISNMF
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import log_density

# At this rate a frame has three bins.
MODEL, SHAPE = (
    ISNMF(2, shape=4.0, floor_db=20.0, noise_db=(10.0, 20.0), reference_db=0.0),
    {"rate": 125, "length": 32},
)


@pytest.mark.slow
@pytest.mark.joint
def test_the_kernel_leaves_the_programs_joint_distribution_unchanged():
    assert joint_test(MODEL, replicates=4000, **SHAPE).passed.all()


@pytest.mark.parametrize("fault", ["shape", "factor of two", "other data"])
@pytest.mark.slow
def test_a_planted_fault_is_caught(x64, fault):
    sweep = Sweeps(replace(MODEL, shape=4.5) if fault == "shape" else MODEL, **SHAPE)

    def faulty(values, data, key):
        power = {
            "shape": data["power"],
            "factor of two": 2 * data["power"],
            "other data": data["power"][:, ::-1],
        }
        return sweep(values, {"power": power[fault]}, key)

    assert joint_test(MODEL, faulty, **SHAPE).z.abs().max() > 6


@pytest.mark.slow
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
        found.append(logs[None])
    assert disagreement(*found) < 4


@pytest.mark.parametrize("inputs", [{}, {"noise_sd": 0.15}])
def test_multiplicative_updates_never_lower_the_programs_density(x64, noisy, inputs):
    clip = noisy.with_gaps([(0.1, 0.13)])
    posterior = fit(ISNMF(3), clip, "mu", **inputs)
    assert np.all(np.diff(posterior.objective) > -1e-7)
    assert posterior.objective[-1] > posterior.objective[0] + 10
    density = log_density(ISNMF(3), (clip,), inputs, posterior.estimate)[0]
    assert posterior.objective[-1] == pytest.approx(float(density), rel=1e-8)
