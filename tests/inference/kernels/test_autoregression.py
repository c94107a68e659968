"""The autoregression's density and kernels, against dense algebra, against each other and against NUTS."""

import jax
import numpy as np
import pytest
from agreement import disagreement
from audiobayes.audio import Clip, InputError, example
from audiobayes.evaluation import compare, coverage, hide_blocks, joint_test, snr
from audiobayes.inference import Posterior, fit
from audiobayes.inference.kernels.autoregression import em, exact
from audiobayes.inference.kernels.autoregression.problem import Problem
from audiobayes.inference.methods.gibbs import Sweeps
from audiobayes.models import AR, GTF
from audiobayes.models.distributions.ar_process import ARProcess, Damage
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import toeplitz
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

TRUE = np.array([1.5, -0.8])
CLEAN = lfilter([1], [1, *-TRUE], np.random.default_rng(0).normal(0, 0.03, 500))[100:]
SMALL = AR(2, swell_ms=4.0, clicks_per_second=150.0, click_ms=2.0, shape=3.0, floor_db=0.0)


def case(seed, length=170):
    """A random process, its gaps, a signal, and its dense covariance."""
    generator = np.random.default_rng(seed)
    order = int(generator.integers(1, 7))
    whitener = np.append(1, generator.normal(0, 0.2, order) / np.arange(1, order + 1))
    variance = np.repeat(generator.uniform(0.5, 2, 17), length // 17)
    missing = np.flatnonzero(generator.random(length) < generator.choice([0.02, 0.6]))
    matrix = toeplitz(np.pad(whitener, (0, length - order - 1)), np.zeros(length))
    matrix[:order] = np.eye(length)[:order]
    early = np.arange(length) < order
    covariance = np.linalg.inv(matrix.T / np.where(early, 3.0, variance) @ matrix)
    samples = generator.normal(size=length)
    samples[missing] = 0
    return exact._Given(samples, whitener, ~early / variance, early / 3.0, 0.0, missing), variance, covariance


def dense(one, covariance, without=()):
    seen = np.setdiff1d(np.arange(len(one.clean)), [*one.missing, *without])
    return multivariate_normal.logpdf(one.clean[seen], cov=covariance[np.ix_(seen, seen)])


@pytest.mark.parametrize("seed", range(3))
def test_the_density_integrates_the_gaps_out(x64, seed):
    one, variance, covariance = case(seed)
    process = ARProcess(
        -one.whitener[1:], variance, opening=3.0, damage=Damage(0.0, 0.0, 0.0, [-9, 9], one.missing)
    )
    assert jax.jit(process.log_prob)(one.clean) == pytest.approx(dense(one, covariance))


@given(st.integers(0, 1000))
@settings(max_examples=20, deadline=None, derandomize=True)
def test_moments_and_held_out_densities_are_those_of_dense_algebra(seed):
    one, _, covariance = case(seed)
    seen = np.setdiff1d(np.arange(len(one.clean)), one.missing)
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[np.ix_(seen, one.missing)]).T
    found = one.unknown(one.missing).moments()
    np.testing.assert_allclose(found.mean, gain @ one.clean[seen], atol=1e-9)
    np.testing.assert_allclose(
        found.variance,
        np.diag(covariance[one.missing][:, one.missing] - gain @ covariance[seen][:, one.missing]),
    )
    whole, each = dense(one, covariance), exact._left_out(one)
    for block in (seen[:1], seen[20:21], seen[-1:], seen[30:35]):
        expected = whole - dense(one, covariance, block)
        assert one.log_density(block) == pytest.approx(expected)
        assert len(block) > 1 or each[block[0]] == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.joint
def test_the_sweep_keeps_the_joint_distribution_and_a_wrong_one_does_not():
    size = {"rate": 1000, "length": 12}
    found = joint_test(SMALL, **size)
    assert found.passed.all()
    assert found.moved.min() > 0.3
    with jax.enable_x64(True):
        wrong = Sweeps(AR(**SMALL.settings() | {"clicks_per_second": 250.0}), **size)
    assert not joint_test(SMALL, wrong, **size).passed.all()


@pytest.mark.filterwarnings("ignore:.* by nuts")
@pytest.mark.slow
def test_gibbs_and_em_agree_with_nuts_through_a_gap_and_clipping(tmp_path):
    model = AR(2, clipped_at=(-0.14, 0.12))
    clip = Clip(CLEAN[:150].clip(*model.clipped_at), 1000).with_gaps([(0.05, 0.056)])
    nuts, gibbs = (fit(model, clip, method, chains=2, draws=4000) for method in ("nuts", "gibbs"))
    for site in nuts.draws:
        both = [np.atleast_3d(each.draws[site]) for each in (nuts, gibbs)]
        both = both if site == "coefficients" else np.log(both)
        assert disagreement(*both) < 4, site
        one, other = map(np.concatenate, both)
        assert np.abs((one.mean(axis=0) - other.mean(axis=0)) / one.std(axis=0)).max() < 0.25, site
        np.testing.assert_allclose(other.std(axis=0), one.std(axis=0), rtol=0.25)
    fit(model, clip, "em").save(tmp_path / "em.nc")
    quick, damaged = Posterior.load(tmp_path / "em.nc"), gibbs.signal.sd > 1e-9
    assert damaged.sum() == 6 + np.sum(clip.mask & (clip.samples != CLEAN[:150]))
    assert np.abs((quick.signal.mean - gibbs.signal.mean)[damaged] / gibbs.signal.sd[damaged]).max() < 0.6
    assert np.median(quick.signal.sd[damaged] / gibbs.signal.sd[damaged]) == pytest.approx(1, abs=0.2)
    with pytest.raises(InputError, match="clipped sample has a probability"):
        compare({"one": gibbs, "other": quick})


@pytest.mark.parametrize("swell_ms", [None, 2.0, 25.0])
@pytest.mark.slow
def test_em_ends_where_the_programs_density_is_level(x64, swell_ms):
    model, clip = AR(3, swell_ms=swell_ms), Clip(CLEAN, 1000).with_gaps([(0, 0.002), (0.1, 0.2)])
    posterior = fit(model, clip, "em")
    offset, scale = CLEAN[clip.mask].mean(), CLEAN[clip.mask].std()
    problem = Problem.of(model, (CLEAN - offset) / scale, ~clip.mask, np.zeros(400, int), 1000)
    state = em.run(problem, 600)
    values = {name: np.asarray(getattr(state, name)) for name in posterior.estimate}
    for name, slope in jax.jit(jax.grad(posterior.program.log_density))(values).items():
        assert np.abs(slope * values[name]).max() < 1e-3, name
    np.testing.assert_allclose(posterior.estimate["coefficients"], state.coefficients, atol=0.01)


@pytest.mark.filterwarnings("ignore:.* by gibbs")
@pytest.mark.parametrize("method", ["gibbs", "em"])
@pytest.mark.slow
def test_clicks_are_found_and_the_coefficients_recovered(method):
    clicks = np.zeros(400)
    clicks[[100, 101, 102, 250]] = 0.5, -0.7, 0.4, 0.6
    posterior = fit(AR(2, clicks_per_second=20), Clip(CLEAN + clicks, 4000), method, chains=2, draws=200)
    assert np.array_equal(posterior.estimate["hit"] > 0.5, clicks != 0)
    np.testing.assert_allclose(posterior.estimate["coefficients"], TRUE, atol=0.08)
    assert snr(CLEAN, posterior.signal) > 25
    assert coverage(CLEAN, posterior.signal, 0.999, where=clicks != 0) == 1


@pytest.mark.slow
def test_compare_ranks_it_beside_another_family():
    clip = hide_blocks(example("speech").cut(0.5, 0.7), 16, 0.1)
    fits = {
        "long": fit(AR(32), clip, "em"),
        "bands": fit(GTF(4), clip, "kalman"),
        "short": fit(AR(1), clip, "em"),
    }
    assert list(compare(fits).index) == ["long", "bands", "short"]


@pytest.mark.parametrize(
    ("settings", "text"),
    [
        ({"order": 0}, "order"),
        ({"clicks_per_second": -1}, "clicks_per_second cannot be -1"),
        ({"clipped_at": (1, 0)}, "low < high"),
    ],
)
def test_a_bad_setting_is_named(settings, text):
    with pytest.raises(InputError, match=text):
        AR(**settings)
