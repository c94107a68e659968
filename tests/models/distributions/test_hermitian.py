import jax
import numpy as np
import pytest
from audiobayes.models.distributions import hermitian
from hypothesis import given
from hypothesis import strategies as st


@jax.jit
def factored(matrices):
    entries = hermitian.build(matrices.shape[-1], lambda i, k: matrices[..., i, k])
    inverse, log_determinant = hermitian.inverse(entries)
    roots = hermitian.stacked(hermitian.cholesky(entries)), hermitian.inverse_root(matrices)
    return hermitian.stacked(inverse), log_determinant, *roots


@pytest.mark.parametrize("size", [1, 3, 4, 6])
@given(seed=st.integers(0, 10**6), level=st.sampled_from([1e-12, 1.0, 1e12]))
def test_small_and_large_matrices_are_factored_as_numpy_does(size, seed, level):
    root = np.random.default_rng(seed).normal(size=(2, 5, size, size + 1, 2)) @ [1, 1j]
    matrices = level * root @ root.conj().swapaxes(-1, -2)
    with jax.enable_x64(True):
        found = factored(matrices)
    inverse = np.linalg.inv(matrices)
    expected = inverse, np.linalg.slogdet(matrices)[1], *np.linalg.cholesky([matrices, inverse])
    for one, true in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, true, rtol=0, atol=1e-10 * np.abs(true).max())
