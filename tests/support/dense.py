"""The sum of sub-bands as one dense Gaussian, written straight from its covariance."""

import jax.numpy as jnp
import numpy as np


def random_case(seed, length, bands=3, gaps=True, modulated=True, noise=0.05):
    generator = np.random.default_rng(seed)
    mask = np.ones(length, bool)
    if gaps:
        mask = generator.random(length) > 0.1
        start = generator.integers(length)
        mask[start : start + length // 4] = False
        mask[generator.integers(length)] = True
    case = {
        "omega": generator.uniform(0, np.pi, bands),
        "psi": np.exp(-(10 ** generator.uniform(-3, 0.5, bands))),
        "variance": generator.uniform(0.1, 2, bands),
        "noise_variance": noise * 10 ** generator.uniform(-1, 1, length),
        "amplitude": generator.uniform(0.1, 2, (bands, length)) if modulated else None,
        "mask": mask,
    }
    samples = np.linalg.cholesky(covariance(**case)) @ generator.normal(size=length)
    return case, samples


def correlation(psi, lag, sharp):
    if not sharp:
        return psi**lag
    slow = psi ** (1 / 0.837593050762734)  # where (1 + x²)(1 + x²/4) = 2
    fast = slow**2
    return (slow ** (lag + 1) * (1 - fast**2) - fast ** (lag + 1) * (1 - slow**2)) / (
        (slow - fast) * (1 + slow * fast)
    )


def band_covariances(
    omega, psi, variance, noise_variance, amplitude=None, mask=None, xp=np, wraps=0, sharp=False
):
    """Cov(a z[t], a Re z[s]) of each band. With `wraps`, time is a circle and that many turns are summed."""
    length = len(noise_variance)
    lags = np.subtract.outer(np.arange(length), np.arange(length))
    total = sum(
        correlation(psi[:, None, None], np.abs(lag), sharp) * xp.exp(1j * omega[:, None, None] * lag)
        for lag in (lags + turn * length for turn in range(-wraps, wraps + 1))
    )
    gains = 1.0 if amplitude is None else amplitude[:, :, None] * amplitude[:, None, :].conj()
    return variance[:, None, None] * gains * total


def covariance(xp=np, **case):
    return band_covariances(**case, xp=xp).real.sum(axis=0) + xp.diag(case["noise_variance"])


def log_density(samples, xp=jnp, **case):
    seen = np.flatnonzero(case["mask"])
    matrix, values = covariance(**case, xp=xp)[np.ix_(seen, seen)], samples[seen]
    return -0.5 * (values @ xp.linalg.solve(matrix, values) + xp.linalg.slogdet(2 * np.pi * matrix)[1])


def condition(cross, prior, matrix, samples, seen):
    """Mean and covariance of a quantity with this covariance with the samples."""
    gain = np.linalg.solve(matrix[np.ix_(seen, seen)], cross[:, seen].T).T
    return gain @ samples[seen], prior - gain @ cross[:, seen].T


def assert_close(found, expected, tolerance=1e-8):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.max(np.abs(expected)) + 1e-300)
