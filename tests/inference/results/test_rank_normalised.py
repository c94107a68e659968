import numpy as np
import xarray as xr
from audiobayes.inference.results.arviz_versions import arviz
from audiobayes.inference.results.convergence import r_hat_and_ess
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter


@given(st.integers(0, 10**6), st.integers(2, 5), st.integers(20, 150), st.floats(-0.6, 0.98), st.booleans())
def test_the_numbers_are_those_of_arviz(seed, chains, length, memory, tied):
    generator = np.random.default_rng(seed)
    draws = lfilter([1], [1, -memory], generator.normal(size=(chains, length, 3)), axis=1)
    draws[0] = draws[0] * [1, 3, 1] + [0, 0, 2]  # chains that agree, differ in spread, and differ in place
    draws = draws.round() if tied else draws
    dataset, (r_hat, ess) = xr.Dataset({"x": (("chain", "draw", "size"), draws)}), r_hat_and_ess(draws)
    np.testing.assert_allclose(r_hat, arviz().rhat(dataset)["x"], rtol=1e-9)
    np.testing.assert_allclose(ess, arviz().ess(dataset)["x"], rtol=0.01)
