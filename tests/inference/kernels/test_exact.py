import dense
import jax
import numpy as np
import pytest
from audiobayes.audio import Clip, InputError
from audiobayes.inference import smooth
from audiobayes.inference.core import hooks
from audiobayes.inference.core.program import Program
from audiobayes.inference.kernels.subbands import exact, smoother, stationary, wiener
from audiobayes.models import GTF, CirculantSubbandSum, SubbandSum
from audiobayes.models.distributions.subbands.whittle import Rational
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_normal, norm

OFFSET = 0.25


def build(circulant, seed=0, length=101, **options):
    case, samples = dense.random_case(seed, length, gaps=not circulant, modulated=not circulant, **options)
    if not circulant:
        return SubbandSum(**case, offset=OFFSET), case, samples
    case |= {"psi": np.array([0.5, 0.9, 0.97]), "noise_variance": np.full(length, 0.1), "wraps": 20}
    return (
        CirculantSubbandSum(case["omega"], case["psi"], case["variance"], 0.1, length, offset=OFFSET),
        case,
        samples,
    )


def dense_signal(case, samples):
    matrix = dense.covariance(**case)
    signal = dense.covariance(**case | {"noise_variance": 0 * case["noise_variance"]})
    return dense.condition(signal, signal, matrix, samples, case["mask"])


def held_out(case, samples, groups):
    matrix = dense.covariance(**case)
    for index in groups:
        seen = case["mask"].copy()
        seen[index] = False
        yield dense.condition(matrix[index], matrix[np.ix_(index, index)], matrix, samples, seen)


@given(st.booleans(), st.integers(0, 10**6), st.just(75), st.sampled_from([1e-4, 0.05, 100]))
def test_smoothing_and_leave_one_out_are_the_dense_gaussians(circulant, seed, length, noise):
    with jax.enable_x64(True):
        model, case, samples = build(circulant, seed, length, noise=noise)
        found = smooth(model, np.where(case["mask"], samples + OFFSET, np.nan))
    mean, covariance = dense_signal(case, samples)
    dense.assert_close(np.asarray(found.mean) - OFFSET, mean)
    np.testing.assert_allclose(found.variance, np.diag(covariance), rtol=1e-8)
    times = np.arange(0, length, 7)
    loo_mean, loo_variance = (
        np.ravel(part) for part in zip(*held_out(case, samples, times[:, None]), strict=True)
    )
    dense.assert_close(np.asarray(found.loo_mean)[times] - OFFSET, loo_mean)
    np.testing.assert_allclose(np.asarray(found.loo_variance)[times], loo_variance, rtol=1e-8)


@given(st.integers(0, 10**6), st.integers(0, 100), st.sampled_from([1e-4, 0.05, 1e3, 1e5, 1e12]))
def test_whole_blocks_are_exact_beside_a_gap_and_under_any_noise(seed, gap, noise):
    case, samples = dense.random_case(seed, 101, gaps=False, noise=noise)
    case["mask"][gap : gap + 3] = False
    with jax.enable_x64(True):
        model, key = SubbandSum(**case), jax.random.key(seed)
        found, drawn = smooth(model, samples), smoother.draw(model, samples, key)
        signal, noisy = jax.device_get(jax.jit(SubbandSum.draw_parts)(model, key))
    mean, covariance = dense_signal(case, samples)
    np.testing.assert_allclose(found.variance, np.diag(covariance), rtol=1e-8)
    dense.assert_close(found.mean, mean)
    dense.assert_close(drawn, signal + dense_signal(case, samples - noisy)[0])


def test_pointwise_densities(x64):
    model, case, samples = build(False)
    moments = held_out(case, samples, np.arange(len(samples))[:, None])
    expected = [
        norm.logpdf(y, mean[0], np.sqrt(var[0, 0])) for y, (mean, var) in zip(samples, moments, strict=True)
    ]
    dense.assert_close(exact.pointwise_log_density(model, samples + OFFSET), expected * case["mask"])


@pytest.mark.parametrize("length", [101, 256, 600])
def test_the_wiener_filter_at_a_few_samples_is_that_of_the_whole(x64, length):
    model, _, samples = build(True, length=length)
    places, whole = np.array([0, 7, length - 1]), smooth(model, samples + OFFSET)
    mean, variance = wiener.moments_at(model, samples + OFFSET, places)
    dense.assert_close(mean + OFFSET, whole.mean[places])
    dense.assert_close(variance, whole.variance[0])


@settings(max_examples=16)
@given(st.integers(0, 10**6), st.sampled_from([300, 301]), st.sampled_from([1e-4, 0.05, 100]), st.booleans())
def test_leave_one_out_by_the_fft_is_exact_at_every_sample_or_declines(seed, length, noise, sharp):
    generator = np.random.default_rng(seed)
    psi = generator.uniform(0.1, 0.6, 3) if seed % 2 else generator.uniform(0.8, 0.999, 3)
    case = {"omega": generator.uniform(0, np.pi, 3), "psi": psi, "variance": generator.uniform(0.1, 2, 3)}
    case |= {"noise_variance": np.full(length, noise), "sharp": sharp}
    matrix = dense.covariance(**case)
    samples, inverse = np.linalg.cholesky(matrix) @ generator.normal(size=length), np.linalg.inv(matrix)
    with jax.enable_x64(True):
        bank = jax.device_get(Rational.of(*SubbandSum(**case).terms))
    found = stationary.loo_log_density(bank, noise, samples)
    assert found is not None or not seed % 2
    if found is not None:
        precision = inverse.diagonal()
        dense.assert_close(found, norm.logpdf(inverse @ samples / precision, 0, precision**-0.5))


def test_each_draw_is_scored_in_its_place_whichever_way_serves_it(x64, noisy, monkeypatch):
    program, declined = Program(GTF(1), noisy), []
    draws = [
        {"frequency_hz": [250.0], "bandwidth_hz": [hz], "level_db": [-20.0], "noise_db": -17.0}
        for hz in (400.0, 0.5, 300.0, 1.0)
    ]
    draws, quick = (
        [{name: np.array(one) for name, one in draw.items()} for draw in draws],
        stationary.loo_log_density,
    )

    def watched(*arguments):
        declined.append((found := quick(*arguments)) is None)
        return found

    monkeypatch.setattr(stationary, "loo_log_density", watched)
    for draw, found in zip(draws, hooks.pointwise(program, draws), strict=True):
        dense.assert_close(found, exact.pointwise_log_density(*program.observation(draw)))
    assert sorted(declined) == [False, False, True, True]


@pytest.mark.parametrize("length", [5, 32, 128])
def test_hidden_block_densities(x64, length):
    case, samples = dense.random_case(5, 5 * length + 3, gaps=False)
    case["mask"][:2] = False
    clip = Clip(samples, 8000, case["mask"], hidden=[(length, 2 * length), (3 * length, 4 * length)])
    found = exact.hidden_log_density(SubbandSum(**case | {"mask": clip.mask}), clip)
    blocks = [np.arange(*block) for block in clip.hidden]
    expected = [
        multivariate_normal(*moments).logpdf(samples[block])
        for block, moments in zip(blocks, held_out(case, samples, blocks), strict=True)
    ]
    dense.assert_close(found, expected)


@pytest.mark.parametrize(("circulant", "hop"), [(False, 1), (False, 12), (False, 80), (True, 1), (True, 7)])
def test_subbands_are_the_dense_gaussians(x64, circulant, hop):
    model, case, samples = build(circulant)
    found = exact.band_moments(model, samples + OFFSET, hop)
    seen, matrix = case["mask"], dense.covariance(**case)
    for band, cross in enumerate(dense.band_covariances(**case)):
        gain = np.linalg.solve(matrix[np.ix_(seen, seen)], cross[:, seen].T).T
        variance = 2 * np.diag(cross).real - np.sum(gain * cross[:, seen].conj(), axis=1).real
        dense.assert_close(found.mean[band], (gain @ samples[seen])[::hop])
        dense.assert_close(found.variance[band], variance[::hop])
        dense.assert_close(found.pseudo_variance[band], -np.sum(gain * cross[:, seen], axis=1)[::hop])


@pytest.mark.parametrize("circulant", [False, True])
def test_posterior_draws_have_the_dense_mean_and_covariance(x64, circulant):
    count, (model, case, samples) = 4000, build(circulant, length=45)
    keys = jax.random.split(jax.random.key(0), count)
    draws = np.asarray(jax.vmap(lambda key: exact.signal_draw(model, samples + OFFSET, key))(keys))
    mean, covariance = dense_signal(case, samples)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - OFFSET - mean).T)
    assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(count)
    assert np.abs(white @ white.T / count - np.eye(45)).max() < 4.5 * np.sqrt(2 / count)


def test_the_wiener_filter_is_the_kalman_smoother_away_from_the_ends(x64):
    model, case, samples = build(True, length=900)
    case.pop("wraps")
    wiener, kalman = smooth(model, samples), smooth(SubbandSum(**case, offset=OFFSET), samples)
    dense.assert_close(wiener.mean[300:600], kalman.mean[300:600])


def test_single_precision_is_refused():
    model, _, samples = build(False)
    with pytest.raises(InputError, match="float32"):
        smooth(model, samples)


@pytest.mark.parametrize("circulant", [False, True])
@pytest.mark.slow
def test_sharp_bands_and_complex_amplitudes_are_the_dense_gaussians(x64, circulant):
    _, case, samples = build(circulant)
    case["sharp"] = True
    if circulant:
        model = CirculantSubbandSum(
            case["omega"], case["psi"], case["variance"], 0.1, len(samples), sharp=True
        )
    else:
        case["amplitude"] = case["amplitude"] * np.exp(
            1j * np.random.default_rng(0).normal(size=(3, len(samples)))
        )
        model = SubbandSum(**case)
        arrays = {name: case.pop(name) for name in ("psi", "amplitude")}
        found = jax.jit(jax.grad(lambda at: SubbandSum(**case, **at).log_prob(samples)))(arrays)
        jax.tree.map(
            dense.assert_close,
            found,
            jax.jit(jax.grad(lambda at: dense.log_density(samples, **case, **at)))(arrays),
        )
        case |= arrays
    dense.assert_close(model.log_prob(samples), dense.log_density(samples, **case, xp=np))
    mean, covariance = dense_signal(case, samples)
    dense.assert_close(smooth(model, samples).variance, np.diag(covariance))
    bands, seen, matrix = exact.band_moments(model, samples, 1), case["mask"], dense.covariance(**case)
    dense.assert_close(bands.mean.real.sum(axis=0), mean)
    cross = dense.band_covariances(**case)[1]
    explained = np.sum(
        np.linalg.solve(matrix[np.ix_(seen, seen)], cross[:, seen].T).T * cross[:, seen].conj(), axis=1
    )
    dense.assert_close(bands.variance[1], (2 * np.diag(cross) - explained).real)

    count = 4000
    white = np.linalg.solve(
        np.linalg.cholesky(matrix), np.asarray(model.sample(jax.random.key(0), (count,))).T
    )
    assert np.abs(white @ white.T / count - np.eye(len(samples))).max() < 4.5 * np.sqrt(2 / count)
