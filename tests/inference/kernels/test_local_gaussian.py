from dataclasses import replace

import jax
import numpy as np
import pytest
import scipy.special
import scipy.stats
from agreement import disagreement
from audiobayes.audio import Clip, InputError
from audiobayes.evaluation import joint_test
from audiobayes.inference import Posterior, fit
from audiobayes.inference.core import gamma, retention
from audiobayes.inference.kernels.local_gaussian import collapsed
from audiobayes.inference.methods.gibbs import Sweeps
from audiobayes.models import LocalGaussian
from audiobayes.models.distributions.spatial_gaussian import solve
from hypothesis import given
from hypothesis import strategies as st
from numpyro.distributions.transforms import biject_to
from numpyro.infer.util import log_density

pytestmark = pytest.mark.filterwarnings("ignore:LocalGaussian")

# At this rate a frame has three bins.
TINY = {"rate": 32, "length": 6}
SMALL = {"window_s": 0.125, "noise_db": -5.0, "floor_db": 0.0, "components": 2, "reference_db": 0.0}
FILTERS = np.random.default_rng(0).normal(size=(2, 3, 5))
CASES = {
    "independent, unknown pan": (LocalGaussian(3, variances="independent", shape=2.5, **SMALL), {}),
    "hybrid, filters of three channels": (LocalGaussian(neighbourhood=(2, 3), **SMALL), {"filters": FILTERS}),
    "hybrid, panned": (LocalGaussian(pan=(10, 50, 80), neighbourhood=(2, 3), **SMALL), {}),
    "nmf, full rank": (
        LocalGaussian(2, variances="nmf", shape=3.0, full_rank=True, spatial="free", **SMALL),
        {},
    ),
    "inferred noise": (LocalGaussian(2, variances="independent", shape=2.5, noise="inferred", **SMALL), {}),
    "tied": (
        LocalGaussian(2, variances="independent", shape=2.5, full_rank=True, spatial="tied", **SMALL),
        {},
    ),
}


def noise(channels=2, length=32):
    return Clip(np.random.default_rng(1).normal(size=(channels, length)), 32)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
@pytest.mark.joint
def test_gibbs_leaves_the_programs_joint_distribution_unchanged(case):
    model, inputs = CASES[case]
    table = joint_test(model, replicates=8000, **TINY, **inputs)
    assert table.passed.all(), table
    assert table.moved.min() > 0.2


@pytest.mark.parametrize("rank", [1, 2])
def test_collapsed_steps_see_the_programs_likelihood(x64, monkeypatch, rank):
    rng = np.random.default_rng(rank)
    root, mixture = (rng.normal(size=(*size, 2)) @ [1, 1j] for size in [(3, 2, rank, 5), (2, 5, 4)])
    covariance, hiss = np.einsum("jikf,jlkf->jilf", root, root.conj()), rng.gamma(1, size=(5, 1))
    ratio, old, new = np.exp(rng.normal(size=(3, 3, 5, 4)))
    variance, seen = jax.numpy.asarray(ratio * old), []
    monkeypatch.setattr(collapsed, "_source", lambda _, floor, terms, own, key: seen.append(terms) or own)
    with jax.disable_jit():
        collapsed.move(None, hiss, covariance, hiss, mixture, {"variance": variance}, jax.random.key(0))
    assert len(seen) == 3
    for j, terms in enumerate(seen):
        before, after = (
            solve(variance.at[j].set(ratio[j] * one[j]), covariance, hiss, mixture).log_density
            for one in (old, new)
        )
        np.testing.assert_allclose(
            collapsed._gain(terms, ratio[j])(old[j], new[j]), after - before, atol=1e-4
        )


@pytest.mark.parametrize("fault", ["shape", "factor of two"])
@pytest.mark.slow
def test_a_planted_fault_is_caught(x64, fault):
    model = LocalGaussian(pan=(10, 50, 80), variances="independent", shape=2.5, **SMALL)
    wrong = Sweeps(replace(model, shape=3.0) if fault == "shape" else model, **TINY)
    gain = 1 if fault == "shape" else 2**0.5

    def step(values, data, key):
        return wrong(values, {"coefficients": gain * data["coefficients"]}, key)

    assert joint_test(model, step, **TINY).z.abs().max() > 6


@pytest.mark.slow
def test_gibbs_agrees_with_nuts():
    model = LocalGaussian(pan=(10, 50, 80), variances="independent", shape=1.5, **SMALL)
    fits = (fit(model, noise(), method, chains=2, draws=1500) for method in ("gibbs", "nuts"))
    assert (
        disagreement(
            *(np.log(one.draws["variance"]).mean(axis=3)[..., ::4].reshape(2, 1500, -1) for one in fits)
        )
        < 4
    )


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_em_climbs_the_programs_density_and_vb_its_bound(x64, case):
    model, inputs = CASES[case]
    clip = noise(3 if inputs else 2, 40)
    em, vb = (fit(model, clip, method, steps=30, draws=3000, **inputs) for method in ("em", "vb"))
    for trace in (em.objective, vb.objective):
        assert np.diff(trace).min() > -1e-8
        assert trace[-1] > trace[0] + 0.1
    density, sites = log_density(model, (clip,), inputs, em.estimate)
    for name, value in em.estimate.items():  # the mode is taken in unconstrained units
        link = biject_to(sites[name]["fn"].support)
        density += np.sum(link.log_abs_det_jacobian(link.inv(value), value))
    assert em.objective[-1] == pytest.approx(float(density), rel=1e-8)


def test_the_bound_lies_just_below_the_evidence(x64):
    model, clip = LocalGaussian(pan=(10, 70), variances="independent", shape=8.0, **SMALL), noise(2, 32)
    mixture, bound = model.analyse(clip), fit(model, clip, "vb").objective[-1]
    variance = scipy.stats.invgamma(8.0).rvs((20000, 2), np.random.default_rng(0))
    covariance = np.einsum("nj,jik->nik", variance, mixture.mixing.covariance[..., 0]) + mixture.noise[
        0
    ] * np.eye(2)
    x = mixture.coefficients.reshape(2, -1)
    distance = np.einsum("ib,nik,kb->nb", x.conj(), np.linalg.inv(covariance), x).real
    each = -distance - np.log(np.pi**2 * np.linalg.det(covariance))[:, None]
    evidence = scipy.special.logsumexp(each, axis=0, b=1 / len(each)).sum()
    assert evidence - 0.2 * x.shape[1] < bound < evidence


def test_the_wiener_filter_equals_dense_conditioning(x64):
    model, clip = CASES["hybrid, filters of three channels"][0], noise(3, 40)
    variance = np.random.default_rng(0).gamma(1, size=model.analyse(clip, filters=FILTERS).size)
    posterior = fit(model, clip, "em", steps=1, filters=FILTERS)
    observed, x = posterior.program.observation(posterior.estimate | {"variance": variance})
    split, v = observed.split(x), variance[:, 1, 2]
    spatial, steering = observed.mixing.covariance[..., 1], observed.mixing.steering[..., 1]
    total = np.einsum("j,jik->ik", v, spatial) + observed.noise[1] * np.eye(3)
    gain = v[:, None] * steering.conj() @ np.linalg.inv(total)
    np.testing.assert_allclose(split.mean[:, 1, 2], gain @ x[:, 1, 2], rtol=1e-8)
    np.testing.assert_allclose(
        split.variance[:, 1, 2], v - v * np.sum(gain * steering, axis=1).real, rtol=1e-8
    )
    np.testing.assert_allclose(
        split.image_mean[0, :, 1, 2], v[0] * spatial[0] @ np.linalg.solve(total, x[:, 1, 2])
    )
    draws = jax.jit(jax.vmap(lambda key: observed.draw_sources(x, key)[0]))(
        jax.random.split(jax.random.key(0), 4000)
    )
    np.testing.assert_allclose(
        np.mean(abs(draws - split.mean) ** 2, axis=0), split.variance, rtol=5 / 4000**0.5
    )


@pytest.mark.slow
def test_large_sites_keep_moments_and_survive_saving(tmp_path, monkeypatch):
    model, clip = LocalGaussian(pan=(10, 50, 80), variances="independent", shape=4.0, **SMALL), noise(2, 64)
    monkeypatch.setattr(retention, "_MOST_BYTES", 1000)
    whole, small = (fit(model, clip, "gibbs", chains=2, draws=400, keep_draws=keep) for keep in (True, False))
    assert set(small.draws) == {"variance_subset"}
    kept = whole.draws["variance"]
    np.testing.assert_allclose(small.moments["variance"], [kept.mean(axis=(0, 1)), kept.std(axis=(0, 1))])
    small.save(tmp_path / "fit.nc")
    loaded = Posterior.load(tmp_path / "fit.nc")
    assert loaded.model == model
    np.testing.assert_array_equal(loaded.estimate["variance"], small.estimate["variance"])
    np.testing.assert_array_equal(loaded.sources.signals[1].mean, small.sources.signals[1].mean)


@given(st.floats(-3, 7))
def test_special_functions(exponent):
    with jax.enable_x64(True):
        x = 10.0**exponent
        assert float(gamma.digamma(x)) == pytest.approx(scipy.special.digamma(x), rel=1e-9, abs=1e-9)
        assert float(gamma.log_gamma(x)) == pytest.approx(scipy.special.gammaln(x), rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("shape", [0.05, 0.87, 4.0, 5000.0])
def test_one_round_of_rejection_gives_the_gamma_distribution(x64, shape):
    draws = np.asarray(gamma.redraw(jax.random.key(0), shape, np.full(100_000, 2.0), -np.ones(100_000)))
    assert np.mean(draws > 0) > 0.94
    assert scipy.stats.kstest(2 * draws[draws > 0], "gamma", (shape,)).pvalue > 1e-3


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"pan": (10, 190)}, "same pan"),
        ({"shape": 2.5}, "1, 2, 3"),
        ({"variances": "x"}, "hybrid"),
        ({"pan": "x"}, "degrees"),
    ],
)
def test_bad_settings_are_named(settings, cause):
    with pytest.raises(InputError, match=cause):
        LocalGaussian(**settings)
