"""The marginal likelihood against closed forms, and power-scaling."""

from dataclasses import replace
from itertools import product

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import small
from audiobayes.audio import InputError
from audiobayes.evaluation import compare, evidence, prior_sensitivity
from audiobayes.inference import Posterior, fit
from audiobayes.inference.results import arviz_versions
from audiobayes.models import ISNMF, Timbre
from numpyro import handlers, sample
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal, multivariate_t, norm

pytestmark = pytest.mark.filterwarnings("ignore:.* by [a-z]+. ")
X = np.random.default_rng(0).normal(size=(30, 5))
Y = X @ [1, -0.5, 0, 0, 0] + np.random.default_rng(1).normal(size=30)


def regression(y, x):
    sd = sample("variance", dist.InverseGamma(2.0, 3.0)) ** 0.5
    weights = sample("weights", dist.Normal(0, 2 * sd).expand([x.shape[1]]).to_event(1))
    sample("y", dist.Normal(x @ weights, sd), obs=y)


def level(y, sd=100.0):
    sample("y", dist.Normal(sample("mean", dist.Normal(0, sd))), obs=y)


def close(found, exact):
    return abs(found.log_evidence - exact) < min(0.2, 3 * found.se)


@pytest.fixture(scope="module")
def regressions():
    return {count: fit(regression, Y, x=X[:, :count]) for count in (2, 5)}


def test_a_conjugate_regression_and_the_probabilities_of_two(regressions):
    exact = {
        count: multivariate_t(shape=1.5 * (np.eye(30) + 4 * X[:, :count] @ X[:, :count].T), df=4).logpdf(Y)
        for count in regressions
    }
    assert close(evidence(regressions[5]), exact[5])
    table = compare(regressions, score="evidence")
    assert list(table.index) == [2, 5]
    np.testing.assert_allclose(table.probability, softmax(list(exact.values())), rtol=0.1)


@pytest.mark.parametrize("model", [Timbre(2), Timbre(2, collections=0)], ids=repr)
@pytest.mark.slow
def test_timbre(model):
    notes, exact = model.analyse(small.TABLE), 0.0
    for step, target in enumerate(notes.differences.T):
        design = np.column_stack([*notes.features.values(), 0.06 * notes.differences[:, :step]])
        exact += multivariate_t(shape=25 * (np.eye(len(design)) + design @ design.T), df=4).logpdf(target)
    assert close(evidence(fit(model, small.TABLE)), exact)


@pytest.mark.parametrize("spacing", [0.5, 12.0], ids=["overlapping", "apart"])
@pytest.mark.slow
def test_every_relabelling_is_counted_once(spacing):
    def mixture(y):
        means = sample("means", dist.Normal(0, 10).expand([3]).to_event(1))
        sample("y", dist.MixtureSameFamily(dist.Categorical(np.ones(3) / 3), dist.Normal(means)), obs=y)

    y = spacing * np.repeat([-1, 0, 1], 2) + np.random.default_rng(0).normal(size=6)
    terms = [
        multivariate_normal(cov=np.eye(6) + 100 * np.equal.outer(labels, labels)).logpdf(y)
        for labels in product(range(3), repeat=6)
    ]
    start = {"means": spacing * np.array([-1.0, 0, 1])}
    found = evidence(fit(mixture, y, init=start, draws=2000))
    assert found.log_relabellings == pytest.approx(np.log(6))
    assert close(found, logsumexp(terms) - 6 * np.log(3))


def test_what_has_no_evidence_is_refused(regressions):
    def improper(y):
        sample("y", dist.Normal(sample("mean", dist.ImproperUniform(dist.constraints.real, (), ()))), obs=y)

    def tilted(y):
        level(y)
        numpyro.factor("bonus", 1.0)

    good = regressions[2]
    apart = good.draws["weights"] + np.arange(4)[:, None, None]
    brief = {"chains": 1, "draws": 200, "warmup": 50}
    cases = {
        "prior of 'mean' is improper": fit(improper, Y, **brief),
        "the factor 'bonus'": fit(tilted, Y, "map"),
        "tempered, by a scale": fit(handlers.scale(level, 0.5), Y, "map"),
        "overlapping frames": fit(ISNMF(1), small.MONO, "mu"),
        "no exact draws": fit(level, Y, "svi", steps=50),
        "too few": good._thinned(40),
        "disagree": replace(good, _values=good.draws | {"weights": apart}),
    }
    for cause, posterior in cases.items():
        with pytest.raises(InputError, match=cause):
            evidence(posterior)


@pytest.mark.filterwarnings("ignore:.*by nuts")
def test_chains_in_unequal_modes_add_their_evidence():
    def squared(y):
        sample("y", dist.Normal(sample("root", dist.Normal(0.5, 1.0)) ** 2, 0.1), obs=y)

    posterior, grid = fit(squared, np.array(2.0), chains=8, draws=300), np.linspace(-3, 3, 6001)
    assert 0 < (posterior.draws["root"] > 0).mean() < 1
    exact = np.log(np.sum(norm.pdf(grid, 0.5) * norm.pdf(2.0, grid**2, 0.1)) * 0.001)
    assert evidence(posterior).log_evidence == pytest.approx(exact, abs=0.02)


@pytest.mark.parametrize(
    ("y", "sd", "diagnosis"),
    [(Y + 3, 0.2, "prior-data conflict"), (Y + 3, 100.0, ""), (0 * Y[:1], 0.05, "weak likelihood")],
)
def test_power_scaling_tells_a_conflict_from_a_weak_prior(y, sd, diagnosis):
    table = prior_sensitivity(fit(level, y, sd=sd))
    assert table.diagnosis.to_dict() == {"mean": diagnosis}


def test_the_log_prior_is_exported_for_arviz_and_only_roots_are_scaled(regressions, tmp_path):
    posterior, arviz = regressions[2], arviz_versions.arviz()
    posterior.save(tmp_path / "a.nc", log_prior=True)
    data, draws = arviz.from_netcdf(tmp_path / "a.nc"), Posterior.load(tmp_path / "a.nc").draws
    expected = norm.logpdf(draws["weights"], 0, 2 * np.sqrt(draws["variance"])[..., None]).sum(axis=2)
    np.testing.assert_allclose(data["log_prior"]["weights"], expected)
    theirs = (getattr(arviz, "psens", None) or arviz.psense)(posterior.to_arviz(log_prior=True))
    every = prior_sensitivity(posterior, ["variance", "weights"])
    assert list(every.index) == ["variance", "weights[0]", "weights[1]"]
    np.testing.assert_allclose(every.prior, np.append(theirs["variance"], theirs["weights"]), rtol=1e-6)
    np.testing.assert_array_equal(prior_sensitivity(posterior), prior_sensitivity(posterior, "variance"))
