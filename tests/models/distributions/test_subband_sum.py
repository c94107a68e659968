from functools import partial

import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from audiobayes.audio import InputError
from audiobayes.models import CirculantSubbandSum, SubbandSum
from audiobayes.models.distributions.subbands import kalman, parallel_scan
from audiobayes.models.features import device
from hypothesis import given
from hypothesis import strategies as st

DIFFERENTIABLE = ("omega", "psi", "variance", "noise_variance", "amplitude")


@given(
    st.integers(0, 10**6),
    st.sampled_from([1, 64, 101]),
    st.booleans(),
    st.sampled_from([1e-5, 0.05, 100]),
)
def test_the_likelihood_is_the_dense_gaussians(seed, length, modulated, noise):
    with jax.enable_x64(True):
        case, samples = dense.random_case(seed, length, modulated=modulated, noise=noise)
        found = SubbandSum(**case).log_prob(np.where(case["mask"], samples, np.nan))
        dense.assert_close(found, dense.log_density(samples, **case, xp=np))


@pytest.mark.parametrize(("length", "keep_bytes"), [(101, kalman.KEEP_BYTES), (1100, 0)])
def test_the_adjoint_is_the_dense_gradient_with_and_without_checkpoints(x64, monkeypatch, length, keep_bytes):
    monkeypatch.setattr(kalman, "KEEP_BYTES", keep_bytes)
    monkeypatch.setattr(kalman, "SEGMENT_BYTES", 1)
    case, samples = dense.random_case(1, length)
    arrays = {name: case[name] for name in DIFFERENTIABLE}
    found = jax.jit(jax.grad(lambda a, y: SubbandSum(**a, mask=case["mask"]).log_prob(y), (0, 1)))(
        arrays, samples
    )
    expected = jax.jit(jax.grad(lambda a, y: dense.log_density(y, **a, mask=case["mask"]), (0, 1)))(
        arrays, samples
    )
    jax.tree.map(dense.assert_close, found, expected)


@pytest.mark.parametrize(("length", "noise"), [(20, 0.05), (165, 1e-5)])
def test_on_an_accelerator_the_parallel_scan_gives_the_dense_likelihood_and_gradient(
    x64, monkeypatch, length, noise
):
    case, samples = dense.random_case(4, length, noise=noise)
    monkeypatch.setattr(device, "on_accelerator", lambda: True)
    monkeypatch.setattr(kalman, "sweep", None)
    arrays = {name: case[name] for name in DIFFERENTIABLE}
    assert parallel_scan.suits(SubbandSum(**case).system)
    found, expected = (
        jax.jit(jax.value_and_grad(density, (0, 1)))(arrays, samples)
        for density in (
            lambda a, y: SubbandSum(**a, mask=case["mask"]).log_prob(y),
            lambda a, y: dense.log_density(y, **a, mask=case["mask"]),
        )
    )
    jax.tree.map(dense.assert_close, found, expected)


@pytest.mark.parametrize("psi", [0.0, 1e-6, 1.0])
def test_extreme_bandwidths(x64, psi):
    case, samples = dense.random_case(2, 101)
    case["psi"][0] = psi
    dense.assert_close(SubbandSum(**case).log_prob(samples), dense.log_density(samples, **case))


def circulant_case(length):
    case, samples = dense.random_case(3, length, gaps=False, modulated=False)
    case |= {"psi": np.array([0.5, 0.9, 0.97]), "noise_variance": np.full(length, 0.1), "wraps": 20}
    return case, samples


@pytest.mark.parametrize("length", [64, 75])
def test_the_fft_likelihood_and_gradient_are_the_dense_circulants(x64, length):
    case, samples = circulant_case(length)
    point = (case["omega"], case["psi"], case["variance"], 0.1, samples, 0.3)

    def found(omega, psi, variance, noise, y, offset):
        return CirculantSubbandSum(omega, psi, variance, noise, length, offset=offset).log_prob(y)

    def expected(omega, psi, variance, noise, y, offset):
        changed = {
            "omega": omega,
            "psi": psi,
            "variance": variance,
            "noise_variance": noise * np.ones(length),
        }
        return dense.log_density(y - offset, **case | changed)

    dense.assert_close(found(*point), expected(*point))
    jax.tree.map(dense.assert_close, jax.grad(found, range(6))(*point), jax.grad(expected, range(6))(*point))


LONG = 17001  # from 8,192 samples up, nodes stand in for the bins where the spectrum is smooth


@jax.jit
@partial(jax.value_and_grad, argnums=range(5))
def _by_nodes(omega, psi, variance, noise, y):
    return CirculantSubbandSum(omega, psi, variance, noise, LONG).log_prob(y)


@jax.jit
@partial(jax.value_and_grad, argnums=range(5))
def _by_bins(omega, psi, variance, noise, y):
    """Equations 16 and 19, over the frequencies of both signs."""
    grid = 2 * np.pi * np.fft.fftfreq(LONG)[:, None]
    lobes = sum(1 / ((1 - psi) ** 2 + 4 * psi * jnp.sin((grid + sign * omega) / 2) ** 2) for sign in (-1, 1))
    spectrum = lobes @ (variance * (1 - psi**2) / 2) + noise
    return -0.5 * jnp.sum(jnp.log(2 * np.pi * spectrum) + abs(jnp.fft.fft(y)) ** 2 / LONG / spectrum)


@given(st.integers(0, 10**6), st.sampled_from([1e-1, 1e-3, 1e-6]), st.sampled_from([1.0, 1e-6, 1e-12]))
def test_the_fft_likelihood_of_a_long_clip_is_the_sum_over_all_bins(seed, narrowest, faintest):
    """One band sits on a bin, and may be so narrow and faint that no node feels it."""
    generator = np.random.default_rng(seed)
    omega = np.append(2 * np.pi * generator.integers(1, LONG // 2) / LONG, generator.uniform(0.01, 3.13, 3))
    psi = 1 - np.append(narrowest, 10 ** generator.uniform(np.log10(narrowest), -0.3, 3))
    variance = np.append(faintest, 10 ** generator.uniform(-4, 0, 3))
    point = (omega, psi, variance, 10 ** generator.uniform(-6, 0), generator.normal(size=LONG))
    with jax.enable_x64(True):
        (found, slopes), (expected, true_slopes) = jax.device_get((_by_nodes(*point), _by_bins(*point)))
    assert found == pytest.approx(expected, rel=1e-10)
    for slope, true in zip(slopes, true_slopes, strict=True):
        np.testing.assert_allclose(slope, true, rtol=0, atol=1e-6 * np.abs(true).max() + 1e-6)


@pytest.mark.parametrize("circulant", [False, True])
def test_draws_have_the_dense_covariance(x64, circulant):
    count = 4000
    case, _ = circulant_case(40) if circulant else dense.random_case(4, 40, gaps=False)
    if circulant:
        model = CirculantSubbandSum(case["omega"], case["psi"], case["variance"], 0.1, 40)
    else:
        model = SubbandSum(**case)
    draws = model.sample(jax.random.key(0), (count,))
    white = np.linalg.solve(np.linalg.cholesky(dense.covariance(**case)), np.asarray(draws).T)
    assert np.abs(white @ white.T / count - np.eye(40)).max() < 4.5 * np.sqrt(2 / count)
    dense.assert_close(model.log_prob(draws[:3]), [model.log_prob(draw) for draw in draws[:3]])


def test_float32_warns_and_stays_finite_on_a_long_clean_signal():
    hz = np.geomspace(50, 6000, 10)
    model = SubbandSum(hz * np.pi / 8000, np.exp(-hz * 1e-5), np.ones(10), np.full(100_000, 1e-10))
    with pytest.warns(UserWarning, match="float32"):
        assert np.isfinite(model.log_prob(model.sample(jax.random.key(0))))


def test_wrong_shapes_are_named():
    with pytest.raises(InputError, match=r"amplitude must be shaped \(2, 9\)"):
        SubbandSum(np.ones(2), np.full(2, 0.5), np.ones(2), np.ones(9), amplitude=np.ones((9, 2)))
    with pytest.raises(InputError, match="Expected 9 samples"):
        SubbandSum(np.ones(2), np.full(2, 0.5), np.ones(2), np.ones(9)).log_prob(np.ones(8))
