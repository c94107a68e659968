"""Every model through every method that it offers, and a model from outside the zoo."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from audiobayes.audio import Clip
from audiobayes.evaluation import compare, diagnose, predictive_check, report
from audiobayes.inference import Posterior, fit
from audiobayes.inference.results import arviz_versions
from audiobayes.models import ZOO, SubbandSum, build

pytestmark = pytest.mark.filterwarnings("ignore:.* by (nuts|gibbs|svi|map|kalman|vb|em|mu|bp|exact)")

_noise = np.random.default_rng(0).normal(size=(2, 96))
MONO, STEREO = (
    Clip(np.sin(np.arange(96.0)) + 0.3 * _noise[0], 500),
    Clip(_noise[0] + [[0.3], [0.6]] * _noise, 500),
)
CASES = {
    "gtf": ({"bands": 1}, MONO),
    "is-nmf": ({"components": 1}, MONO),
    "is-tnmf": ({"components": 1}, MONO),
    "gtf-tnmf": ({"bands": 1, "components": 1}, MONO),
    "local-gtf": ({"partials": 1}, Clip(MONO.samples[:48], 8000)),
    "local-gaussian": ({"pan": (10, 45, 80), "variances": "independent"}, STEREO),
    "binaural": ({"threshold_db": -10.0}, STEREO),
    "deformation": ({}, MONO),
    "timbre": (
        {"classes": 2},
        np.column_stack([np.arange(8) % 2, 60 + np.arange(8), 5 * _noise[0, :24].reshape(8, 3)]),
    ),
}


@pytest.mark.tour
@pytest.mark.parametrize(
    ("name", "method"), [(name, method) for name, kind in ZOO.items() for method in kind.methods]
)
def test_fit_summarise_save_load_diagnose_and_report(name, method, tmp_path):
    model = build(name, CASES[name][0])
    posterior = fit(model, CASES[name][1], method, chains=1, draws=50, warmup=10, steps=20)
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
    assert (len(diagnosis.sites) > 0) == (posterior.kind == "mcmc")
    assert (diagnosis.k_hat is not None) == (posterior.kind == "variational")
    report(loaded, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "data:image/png" in page
    assert ("data:audio/wav" in page) == (name != "timbre")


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
