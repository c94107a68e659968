"""ArviZ's own tools on exports and on saved files, under whichever ArviZ is installed."""

import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import small
from audiobayes.audio import InputError
from audiobayes.evaluation import compare
from audiobayes.inference import Posterior, fit
from audiobayes.inference.results.arviz_versions import arviz
from audiobayes.models import LocalGaussian
from scipy.stats import norm

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
Y = np.random.default_rng(0).standard_t(4, 40)
EVERYTHING = {"log_likelihood": True, "posterior_predictive": True, "prior": True}


def level(y, sd=1.0):
    numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal(3, 2)), sd), obs=y)


@pytest.mark.slow
def test_arviz_scores_checks_and_plots_saved_files_as_compare_does(tmp_path):
    az, fits = arviz(), {f"sd {sd}": fit(level, Y, sd=sd, chains=2, draws=300) for sd in (0.6, 2.0)}
    for name, posterior in fits.items():
        posterior.save(tmp_path / f"{name}.nc", **EVERYTHING)
    saved = {name: az.from_netcdf(tmp_path / f"{name}.nc") for name in fits}
    ours, theirs = compare(fits, max_draws=600), az.compare(saved)
    assert 0.1 < ours.weight.iloc[0] < 0.9
    np.testing.assert_allclose(ours.weight, theirs.weight[ours.index], atol=0.02)

    for data in (saved["sd 2.0"], fits["sd 2.0"].to_arviz(**EVERYTHING)):
        old = az.__version__.startswith("0.")
        pit = az.loo_pit(data, y="y") if old else az.loo_pit(data)["y"]
        np.testing.assert_allclose(pit, norm.cdf(Y, Y.mean(), 2), atol=0.1)
        assert float(data["prior"]["mean"].mean()) == pytest.approx(3, abs=4 * 2 / 200**0.5)
        assert float(data["prior_predictive"]["y"].std()) == pytest.approx(8**0.5, rel=0.15)
    if old:
        az.plot_ppc(data, num_pp_samples=5), az.plot_ppc(data, group="prior", num_pp_samples=5)
        az.plot_loo_pit(data, y="y")
    else:
        az.plot_ppc_dist(data, num_samples=5), az.plot_ppc_dist(data, group="prior_predictive", num_samples=5)
        az.plot_loo_pit(data)
    assert len(plt.get_fignums()) >= 3
    plt.close("all")
    np.testing.assert_equal(Posterior.load(tmp_path / "sd 2.0.nc").identified, fits["sd 2.0"].identified)


@pytest.mark.slow
def test_gaps_are_left_out_for_arviz_and_kept_for_load(tmp_path):
    model, clip = small.case("gtf")
    clip = clip.with_gaps([(0.05, 0.07)])
    posterior = fit(model, clip, "svi", steps=20, draws=50)
    posterior.save(tmp_path / "fit.nc", **EVERYTHING)
    data, loaded = arviz().from_netcdf(tmp_path / "fit.nc"), Posterior.load(tmp_path / "fit.nc")
    for group in ("observed_data", "log_likelihood", "posterior_predictive", "prior_predictive"):
        np.testing.assert_array_equal(data[group]["time"], clip.times[clip.mask])
    np.testing.assert_array_equal(loaded.observed["y"], posterior.observed["y"])
    np.testing.assert_array_equal(loaded.coords["time"], clip.times)


def test_a_mixture_has_replicas_and_says_why_it_has_no_leave_one_out():
    posterior = fit(LocalGaussian.preset("paper", pan=(10, 45, 80)), small.STEREO, "em")
    replicas = posterior.to_arviz(posterior_predictive=True)["posterior_predictive"]["coefficients"]
    assert np.mean(abs(replicas.values) ** 2) == pytest.approx(1, rel=0.5)
    with pytest.raises(InputError, match="prior cannot be drawn"):
        posterior.to_arviz(prior=True)
    with pytest.raises(InputError, match="hide_blocks"):
        compare({"a": posterior})
