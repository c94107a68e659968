import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from audiobayes.audio import InputError
from audiobayes.evaluation import diagnose
from audiobayes.inference import Posterior, fit
from audiobayes.inference.methods import langevin
from numpyro.diagnostics import effective_sample_size

SD = np.array([1e-4, 1.0, 300.0])


def badly_scaled():
    numpyro.sample("far", dist.Normal(np.array([50.0, -3.0, 0.0]), SD))
    numpyro.sample("positive", dist.LogNormal(2.0, 0.5))


def test_any_continuous_program_is_sampled_and_marked_as_approximate(tmp_path):
    posterior = fit(badly_scaled, None, "langevin")
    draws = posterior.draws
    z = np.dstack([(draws["far"] - [50, -3, 0]) / SD, (np.log(draws["positive"]) - 2) / 0.5])
    for moment in (z, (z**2 - 1) / 2**0.5):
        assert np.all(np.abs(moment.mean(axis=(0, 1))) < 4 / np.sqrt(effective_sample_size(moment)))
    posterior.save(tmp_path / "fit.nc")
    for one in (posterior, Posterior.load(tmp_path / "fit.nc")):
        assert (one.approximate, one.r_hat_max, one.warnings) == (True, None, ())
        assert "no Metropolis step" in " ".join(diagnose(one).notes)


def test_steps_that_are_too_long_are_reported(monkeypatch):
    monkeypatch.setattr(langevin, "GENERAL_TUNING", langevin.GENERAL_TUNING._replace(step=30.0))
    with pytest.warns(UserWarning, match=" by langevin: ") as caught:
        fit(badly_scaled, None, "langevin")
    assert any("temperature" in str(one.message) for one in caught)


def test_a_discrete_site_is_named():
    with pytest.raises(InputError, match="'coin' is discrete"):
        fit(lambda: numpyro.sample("coin", dist.Bernoulli(0.5)), None, "langevin")
