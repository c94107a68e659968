"""Every model through every method that it offers, and a model from outside the zoo."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import small
from audiobayes.evaluation import compare, diagnose, predictive_check, report
from audiobayes.inference import Posterior, fit
from audiobayes.inference.results import arviz_versions
from audiobayes.models import ZOO, SubbandSum

pytestmark = pytest.mark.filterwarnings("ignore:.* by (nuts|gibbs|svi|map|kalman|vb|em|mu|bp|exact|langevin)")


@pytest.mark.tour
@pytest.mark.parametrize(
    ("name", "method"), [(name, method) for name, kind in ZOO.items() for method in kind.methods]
)
def test_fit_summarise_save_load_diagnose_and_report(name, method, tmp_path):
    model, data = small.case(name)
    posterior = fit(model, data, method, chains=1, draws=50, warmup=10, steps=20)
    if posterior.kind == "point":
        assert set(posterior.to_arviz()["point_estimate"]) == set(posterior.estimate)
    else:
        first = next(iter(posterior.draws))
        summary = arviz_versions.arviz().summary(posterior.to_arviz(), var_names=[first], kind="stats")
        assert len(summary) == posterior.estimate[first].size
    posterior.save(tmp_path / "fit.nc")
    loaded = Posterior.load(tmp_path / "fit.nc")
    assert loaded.model == posterior.model
    for site, value in posterior.estimate.items():
        np.testing.assert_array_equal(loaded.estimate[site], value)
    diagnosis = diagnose(loaded)
    assert (len(diagnosis.sites) > 0) == (posterior.kind in ("mcmc", "unadjusted"))
    assert (diagnosis.k_hat is not None) == (posterior.kind == "variational")
    report(loaded, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "data:image/png" in page
    assert ("data:audio/wav" in page) == (name != "timbre")


@pytest.mark.slow
def test_a_users_model_is_fitted_diagnosed_and_compared_with_the_zoo(noisy, fitted):
    def harmonics(clip):
        pitch = numpyro.sample("pitch", dist.Uniform(150, 300))
        width = numpyro.sample("width", dist.LogNormal(3, 1))
        with numpyro.plate("harmonic", 2):
            variance = numpyro.sample("variance", dist.LogNormal(-5, 2))
        noise = numpyro.sample("noise", dist.LogNormal(-4, 2)) * np.ones(len(clip))
        omega, psi = (
            2 * np.pi * pitch * np.array([1, 2]) / clip.rate,
            (1 - np.pi * width / clip.rate) * np.ones(2),
        )
        numpyro.sample("y", SubbandSum(omega, psi, variance, noise), obs=clip.samples)

    own = fit(harmonics, noisy, "svi", steps=100, draws=100, init={"pitch": 225.0})
    assert np.isfinite(diagnose(own).k_hat)
    assert list(predictive_check(own, replicas=4).curves) == ["spectrum", "envelope", "kurtosis", "whiteness"]
    assert list(compare({"own": own, "zoo": fitted("map")}).index) == ["zoo", "own"]
