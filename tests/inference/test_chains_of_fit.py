"""How `fit` runs its chains: their settings, their starts, their length, several runs, and going on."""

import pickle
from collections import namedtuple
from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import small
from audiobayes.audio import InputError
from audiobayes.evaluation import diagnose
from audiobayes.inference import Posterior, fit
from audiobayes.inference.core import hooks, retention
from audiobayes.inference.core.program import Program
from audiobayes.inference.core.reading import Reading
from audiobayes.inference.core.result import Job, Options
from audiobayes.inference.methods.table import described
from audiobayes.models import GTF, ISNMF, ISTNMF, ZOO, Deformation
from numpyro.infer import AIES, NUTS, DiscreteHMCGibbs
from numpyro.infer.autoguide import AutoDelta, AutoLowRankMultivariateNormal, AutoNormal
from numpyro.infer.mcmc import MCMCKernel

pytestmark = pytest.mark.filterwarnings("ignore:.* by (nuts|gibbs|langevin|svi|vb|NUTS|AIES|Slow|Staying)")

Y = np.random.default_rng(0).normal(3, 1, 40)
BRIEF = {"chains": 2, "warmup": 100, "draws": 200}
State = namedtuple("State", "z key")


def level(y):
    numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal(0, 100))), obs=y)


def two_roots():
    numpyro.sample("y", dist.Normal(numpyro.sample("root", dist.Normal()) ** 2, 0.01), obs=0.25)


def assert_level(draws):
    assert draws.mean() == pytest.approx(Y.mean(), abs=4 / (40 * 100) ** 0.5)
    assert draws.std() == pytest.approx(40**-0.5, rel=4 / 200**0.5)


class Slow(MCMCKernel):
    """Exact for a standard normal, with steps that are correlated."""

    sample_field = "z"

    def __init__(self, correlation):
        self.correlation = correlation

    def init(self, key, *_):
        return State({"x": jax.random.normal(key)}, key)

    def sample(self, state, *_):
        key, now = jax.random.split(state.key)
        fresh = (1 - self.correlation**2) ** 0.5 * jax.random.normal(now)
        return State({"x": self.correlation * state.z["x"] + fresh}, key)


def standard():
    numpyro.sample("x", dist.Normal())


def test_every_default_but_that_of_deformation_gives_draws():
    assert [kind for kind in ZOO.values() if described(kind.methods[0]).kind == "point"] == [Deformation]


def test_a_sampler_goes_on_until_its_checks_pass_or_its_steps_are_spent():
    quick, slow, hopeless = (fit(standard, None, Slow(one)) for one in (0.0, 0.93, 0.9999))
    assert quick._checkpoint.steps == 800 < slow._checkpoint.steps <= hopeless._checkpoint.steps == 3800
    assert quick.size == slow.size == hopeless.size == (4, 500)
    assert [diagnose(one).verdict for one in (quick, slow, hopeless)] == ["converged", "converged", "failed"]
    assert "Call " in hopeless.warnings[0]
    assert fit(standard, None, Slow(0.9999), steps=2000)._checkpoint.steps == 1800
    assert fit(standard, None, Slow(0.9999), draws=500)._checkpoint.steps == 800


def test_thinning_does_not_hide_an_energy_that_moves_slowly(tmp_path):
    posterior = fit(level, Y, chains=2, draws=2000)
    np.testing.assert_allclose(posterior.stats["energy_change"][:, 1:], np.diff(posterior.stats["energy"]))
    posterior.save(tmp_path / "thin.nc", max_draws=1000)
    assert diagnose(Posterior.load(tmp_path / "thin.nc")).bfmi == pytest.approx(
        diagnose(posterior).bfmi, rel=0.3
    )


def test_numpyros_keywords_reach_nuts():
    usual, shallow, careful = (
        fit(level, Y, options=options, **BRIEF).stats
        for options in ({}, {"max_tree_depth": 1}, {"target_accept_prob": 0.995})
    )
    assert shallow["n_steps"].max() == 1 < usual["n_steps"].mean() < careful["n_steps"].mean()


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("nuts", {"target_accept": 0.9}, "no option 'target_accept'. It takes .*target_accept_prob"),
        ("nuts", {"target_accept_prob": 95}, "below 1"),
        ("nuts", {"dense_mass": [("mean",)]}, "True or False"),
        ("nuts", {"chain_method": "sideways"}, "parallel, vectorized"),
        ("map", {"guide": AutoNormal}, "takes none"),
        ("svi", {"guide": AutoDelta}, "single point"),
        ("svi", {"guide": lambda y: None}, "lacks 'mean'"),
        ("svi", [1], "by name"),
    ],
)
def test_bad_options_are_named(method, options, message):
    with pytest.raises(InputError, match=message):
        fit(level, Y, method, options=options, steps=20)


def own_guide(y):
    scale = numpyro.param("scale", 1.0, constraint=dist.constraints.positive)
    numpyro.sample("mean", dist.Normal(numpyro.param("centre", 0.0), scale))


@pytest.mark.parametrize(
    "guide", [partial(AutoLowRankMultivariateNormal, rank=1), AutoNormal(level), own_guide]
)
def test_a_guide_may_be_a_class_an_instance_or_a_function(guide):
    posterior = fit(level, Y, "svi", options={"guide": guide})
    draws = posterior.draws["mean"]
    assert_level(draws)
    density = dist.Normal(draws.mean(), draws.std()).log_prob(draws)
    assert np.mean(posterior.stats["log_guide"] - density) == pytest.approx(0, abs=0.02)


@pytest.mark.parametrize("method", ["nuts", "langevin"])
def test_vectorised_chains_draw_what_threads_do(method):
    one, other = (
        fit(level, Y, method, warmup=5, draws=8, options={"chain_method": how}).draws["mean"]
        for how in ("parallel", "vectorized")
    )
    np.testing.assert_allclose(one, other, rtol=1e-6)


@pytest.mark.parametrize("method", ["nuts", "langevin", NUTS(two_roots)])
def test_chains_start_where_those_of_a_posterior_ended(method):
    first = fit(two_roots, chains=8, warmup=100, draws=20)
    signs = np.sign(first.draws["root"][:, -1:])
    assert len(np.unique(signs)) == 2
    again = fit(two_roots, None, method, init=first, chains=8, warmup=0, draws=8)
    if method != "langevin":  # whose target is centred on one mode, and whose steps may be long
        np.testing.assert_array_equal(np.sign(again.draws["root"]), signs * np.ones(8))
    np.testing.assert_allclose(again.draws["root"][:, 0], signs[:, 0] / 2, atol=0.1)
    with pytest.raises(InputError, match="shares no latent site"):
        fit(level, Y, init=first)


@pytest.mark.parametrize(
    ("name", "method"),
    [("gtf", "nuts"), ("is-tnmf", "langevin"), ("ar", "gibbs"), ("local-gaussian", "gibbs")],
)
def test_extended_chains_are_those_of_a_longer_fit_after_a_load_too(name, method, tmp_path):
    short, whole = (fit(*small.case(name), method, chains=2, warmup=10, draws=count) for count in (9, 21))
    short.save(tmp_path / "short.nc")
    for one in (pickle.loads(pickle.dumps(short)), Posterior.load(tmp_path / "short.nc")):
        longer = one.extend(draws=5).extend(draws=7)
        for part in ("draws", "stats", "identified"):
            np.testing.assert_equal(getattr(longer, part), getattr(whole, part))
        assert (longer.warnings, longer.runs, short.size) == (whole.warnings, whole.runs, (2, 9))


@pytest.mark.parametrize("kernel", [NUTS, AIES])
def test_a_users_kernel_is_extended_and_must_be_given_again_after_a_load(kernel, tmp_path):
    short, whole = (fit(level, Y, kernel(level), chains=2, warmup=10, draws=count) for count in (9, 14))
    short.save(tmp_path / "short.nc")
    loaded = Posterior.load(tmp_path / "short.nc", level)
    np.testing.assert_equal(short.extend(5).draws, whole.draws)
    np.testing.assert_equal(loaded.extend(5, kernel=kernel(level)).draws, whole.draws)
    with pytest.raises(InputError, match="Pass kernel="):
        loaded.extend(5)


def test_the_moments_of_bulky_sites_are_those_of_all_draws(monkeypatch):
    case, lengths = small.case("local-gaussian"), {"chains": 2, "warmup": 3}
    draws = fit(*case, "gibbs", draws=21, **lengths).draws["variance"]
    monkeypatch.setattr(retention, "_MOST_BYTES", 0)
    longer = fit(*case, "gibbs", draws=9, **lengths).extend(12)
    np.testing.assert_allclose(longer.moments["variance"], [draws.mean(axis=(0, 1)), draws.std(axis=(0, 1))])
    assert longer.draws["variance_subset"].shape[:2] == (2, 21)


def test_what_has_no_chains_cannot_be_extended(fitted):
    with pytest.raises(InputError, match="no chains that could go on"):
        fitted("svi").extend(10)


def test_a_users_kernel_gets_the_familys_start(noisy, fitted):
    class Staying(MCMCKernel):
        sample_field = "z"

        def init(self, key, warmup, start, *_):
            return State(start, key)

        def sample(self, state, *_):
            return state

    model, reference = GTF(bands=3), fitted("nuts").draws["frequency_hz"]
    for kernel in (Staying(), NUTS(model, step_size=1e-9, max_tree_depth=1)):
        starts = fit(model, noisy, kernel, warmup=0, draws=8).draws["frequency_hz"][:, 0]
        assert np.all(abs(starts - reference.mean(axis=(0, 1))) < 8 * reference.std(axis=(0, 1)))
        assert np.all(starts.std(axis=0) > 0.1 * reference.std(axis=(0, 1)))


def test_runs_are_pooled_and_their_modes_get_a_monte_carlo_error(tmp_path):
    posterior = fit(two_roots, runs=6, chains=1)
    posterior.save(tmp_path / "pooled.nc")
    found = diagnose(loaded := Posterior.load(tmp_path / "pooled.nc", two_roots))
    assert (loaded.runs, loaded.size, loaded.warnings, found.verdict) == (6, (6, 500), (), "several modes")
    means = posterior.identified["log_likelihood"].mean(axis=1)
    assert found.mc_error == {"log_likelihood": pytest.approx(means.std(ddof=1) / 6**0.5)}
    assert "Monte Carlo error" in repr(found)
    assert abs(loaded.estimate["root"]) == pytest.approx(0.5, abs=0.01), "within one mode"
    assert fit(level, Y, runs=3, **BRIEF).size == (6, 200)


@pytest.mark.parametrize("model", [ISNMF(4), ISTNMF(4), GTF(8)], ids=repr)
def test_each_run_has_a_search_of_its_own(model, noisy, x64):
    job = Job("nuts", Reading(Program(model, noisy)), jax.random.key(0), Options(runs=4), {})
    starts = [next(iter(hooks.start(model, run.reading, {}).values.values())) for run in job.runs()]
    assert not all(np.allclose(one, starts[0], rtol=0.01) for one in starts)


def test_of_several_point_estimates_the_best_is_kept(noisy):
    model = ISNMF(4)
    ends = [fit(model, noisy, "mu", runs=count).objective[-1] for count in (2, 4, 8)]
    assert ends[0] <= ends[1] <= ends[2] > ends[0]
    with pytest.raises(InputError, match="Leave out runs"):
        fit(*small.case("timbre"), runs=2)


@pytest.mark.parametrize("prior", [dist.LKJCholesky, dist.LKJ])
def test_the_constants_of_a_correlation_matrix_are_no_fault(prior):
    posterior = fit(lambda: numpyro.sample("correlation", prior(2, 3.0)))
    assert posterior.r_hat_max < 1.05
    assert (posterior.warnings, diagnose(posterior).verdict) == ((), "converged")
    assert posterior.summary().r_hat.isna().sum() == 2


@pytest.mark.parametrize("family", [dist.Normal, dist.LogNormal])
def test_values_that_obs_mask_leaves_out_are_imputed(family):
    def partial_data(y, seen):
        mean = numpyro.sample("mean", dist.Normal(0, 100))
        with numpyro.plate("point", len(y)):
            numpyro.sample("y", family(mean, 1.0), obs=y, obs_mask=seen)

    link = np.log if family is dist.LogNormal else np.asarray
    y, seen = np.append(np.exp(Y) if link is np.log else Y, [1.0, 1.0]), np.arange(42) < 40
    posterior = fit(partial_data, y, seen=seen)
    assert (posterior.warnings, diagnose(posterior).verdict) == ((), "converged")
    assert_level(posterior.draws["mean"])
    assert link(posterior.draws["y"][..., 40:]).std() == pytest.approx((1 + 1 / 40) ** 0.5, rel=0.1)


def test_labels_that_become_certain_are_no_fault():
    def clusters(y):
        centres = numpyro.sample("centres", dist.Normal(np.array([-3.0, 3.0]), 0.5).to_event(1))
        with numpyro.plate("point", len(y)):
            numpyro.sample("y", dist.Normal(centres[numpyro.sample("z", dist.Bernoulli(0.5))]), obs=y)

    sides = np.arange(12) % 2
    posterior = fit(clusters, 6 * sides - 3 + (Y[:12] - 3) / 2, DiscreteHMCGibbs(NUTS(clusters)), **BRIEF)
    assert (posterior.warnings, diagnose(posterior, loo=False).verdict) == ((), "converged")
    np.testing.assert_allclose(posterior.estimate["z"], sides, atol=0.02)


@pytest.mark.parametrize("method", ["svi", "nuts"])
def test_a_plate_with_a_subsample_size_is_fitted_to_all_its_data(method):
    def batched(y):
        mean = numpyro.sample("mean", dist.Normal(0, 100))
        with numpyro.plate("point", len(y), subsample_size=20):
            numpyro.sample("y", dist.Normal(mean), obs=numpyro.subsample(y, 0))

    posterior = fit(batched, Y, method)
    assert_level(posterior.draws["mean"])
    assert diagnose(posterior).ok
