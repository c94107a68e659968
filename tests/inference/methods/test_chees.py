"""Many chains at once, and the R-hat that judges them."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from audiobayes.evaluation import calibrate, diagnose
from audiobayes.inference import Posterior, fit
from audiobayes.inference.results import convergence
from audiobayes.models.features import device

SCALES = np.array([0.05, 1.0, 4.0])
COVARIANCE = (0.8 + 0.2 * np.eye(3)) * np.outer(SCALES, SCALES)


def correlated():
    numpyro.sample("x", dist.MultivariateNormal(SCALES, COVARIANCE))


@pytest.fixture(scope="module")
def posterior():
    return fit(correlated, None, "chees", draws=200, warmup=200)


def test_the_draws_have_the_moments_of_a_correlated_gaussian(posterior):
    white = (posterior.draws["x"] - SCALES) @ np.linalg.inv(np.linalg.cholesky(COVARIANCE)).T
    for moment, expected in ((white, 0), (white**2, 1)):
        error = moment.std(axis=(0, 1)) / np.sqrt(convergence.mixing(moment)[1])
        assert np.all(np.abs(moment.mean(axis=(0, 1)) - expected) < 4 * error)
    assert diagnose(posterior).verdict == "converged"


def test_the_chains_of_a_superchain_take_equally_many_steps(posterior):
    assert posterior.stats["superchain"][:, 0].tolist() == np.repeat(range(4), 4).tolist()
    assert not np.ptp(posterior.stats["n_steps"].reshape(4, 4, -1), axis=1).any()


def test_saved_chains_go_on_as_if_they_had_not_stopped(posterior, tmp_path):
    fit(correlated, None, "chees", draws=190, warmup=200).save(tmp_path / "fit.nc")
    longer = Posterior.load(tmp_path / "fit.nc", model=correlated).extend(10)
    np.testing.assert_array_equal(longer.draws["x"], posterior.draws["x"])
    assert longer.r_hat_max == posterior.r_hat_max


def test_on_an_accelerator_many_short_chains_run_in_one_call_and_pass(monkeypatch):
    monkeypatch.setattr(device, "on_accelerator", lambda: True)
    found = fit(correlated, None, "chees", chains=256, draws=8)
    assert found._checkpoint.keywords["chain_method"] == "vectorized"
    assert found.size == (256, 8)
    assert not found.warnings
    np.testing.assert_allclose(found.draws["x"].std(axis=(0, 1)), SCALES, rtol=0.15)


@pytest.mark.parametrize(("memory", "passes"), [(0.0, True), (0.7, False)])
def test_nested_r_hat_passes_short_chains_only_if_they_forgot_their_starts(memory, passes):
    generator = np.random.default_rng(0)
    stats = {"superchain": np.repeat(range(4), 100)[:, None]}
    stuck = generator.normal(size=(400, 1, 1)) + 0.1 * generator.normal(size=(400, 8, 1))
    draws = stuck + memory * stats["superchain"][..., None]
    assert convergence.mixing(draws)[0] > 2
    assert (convergence.mixing(convergence.nested(draws, stats))[0] < convergence.R_HAT_LIMIT) == passes


@pytest.mark.slow
def test_it_is_calibrated():
    def spread(y=None):
        sd = numpyro.sample("sd", dist.LogNormal())
        numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal()), sd).expand([4]), obs=y)

    assert calibrate(spread, "chees").passed
