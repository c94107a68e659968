import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from audiobayes.audio import Clip, InputError
from audiobayes.evaluation import (
    calibrate,
    compare_methods,
    diagnose,
    joint_test,
    plot_graph,
    plot_ranks,
    predictive_check,
)
from audiobayes.inference import fit
from audiobayes.models import GTF, LocalGaussian

pytestmark = pytest.mark.filterwarnings("ignore:.* by (nuts|svi)")


def level(y=None):
    mean = numpyro.sample("mean", dist.Normal())
    with numpyro.plate("point", 3):
        numpyro.sample("y", dist.Normal(mean, 1.0), obs=y)


def conjugate(sd):
    return lambda values, data, key: {"mean": data["y"].sum() / 4 + sd * jax.random.normal(key)}


@pytest.mark.parametrize("method", ["nuts", "svi", conjugate(0.5)])
@pytest.mark.slow
def test_right_methods_pass_calibration(method):
    assert calibrate(level, method, warmup=100, thinning=5).passed


@pytest.mark.parametrize(
    "step",
    [
        conjugate(0.5 / 2**0.5),
        conjugate(0.5 * 2**0.5),
        lambda values, data, key: {"mean": jax.random.normal(key)},
    ],
)
@pytest.mark.slow
def test_planted_faults_fail_both_tests(step):
    found = calibrate(level, step, simulations=400)
    assert not found.passed
    assert not joint_test(level, step).passed.all()
    assert sum(bar.get_height() for bar in plot_ranks(found).containers[0]) == 400


@pytest.mark.slow
def test_gibbs_is_calibrated_and_vb_is_too_sure():
    model = LocalGaussian(
        pan=(10, 50, 80), variances="independent", shape=1.0, window_s=0.125, noise_db=-15.0, floor_db=0.0
    )
    assert calibrate(model, "gibbs", rate=32, length=6).passed
    assert not calibrate(model, "vb", rate=32, length=6).passed
    with pytest.raises(InputError, match="no draws"):
        calibrate(model, "em")


@pytest.mark.slow
def test_a_funnel_and_swapped_labels_are_named():
    def funnel():
        scale = numpyro.sample("scale", dist.LogNormal(0, 3))
        numpyro.sample("x", dist.Normal(0, scale).expand([6]))

    def two_modes():
        numpyro.sample("y", dist.Normal(numpyro.sample("root", dist.Normal()) ** 2, 0.05), obs=2.0)

    blame = " ".join(diagnose(fit(funnel)).problems)
    assert "funnel" in blame
    assert "labels" not in blame
    assert "swapped labels" in diagnose(fit(two_modes, chains=8, draws=100, warmup=100)).problems[0]


@pytest.mark.slow
def test_k_hat_and_compare_methods_tell_a_good_approximation_from_a_poor_one():
    def heavy():
        numpyro.sample(
            "x", dist.TransformedDistribution(dist.Cauchy(), dist.transforms.ExpTransform()).expand([12])
        )

    def skewed():
        numpyro.sample("x", dist.LogNormal(0, 2).expand([4]))

    assert diagnose(fit(heavy, method="svi")).k_hat > 0.7 > diagnose(fit(skewed, method="svi")).k_hat
    table = compare_methods(level, np.array([0.5, 1.5, 2.0]))
    assert list(table.index) == ["nuts", "svi", "map"]
    assert table.mean_gap.max() < 4 / 500**0.5
    assert table.spread_ratio["svi"] == pytest.approx(1, abs=4 / 500**0.5)


def test_predictive_checks_accept_steady_noise_and_reject_bursts():
    noise = np.random.default_rng(0).normal(0, 0.1, 8000)
    steady, bursts = (
        predictive_check(fit(GTF(bands=1), Clip(noise * gain, 16000), "map"))
        for gain in (1, 0.05 + (np.arange(8000) % 2000 < 500))
    )
    assert steady.table.outside.max() < 0.5 < 0.8 < bursts.table.outside[["envelope", "kurtosis"]].min()
    assert (steady.ok, bursts.ok) == (True, False)
    assert "loudness" in bursts.conclusion


def test_the_graph_has_a_box_for_each_site_and_an_arrow_for_each_dependence():
    assert sorted(text.get_text() for text in plot_graph(level, np.zeros(3)).texts) == [
        "",
        "mean",
        "y\npoint",
    ]
