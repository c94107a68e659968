import numpy as np
from audiobayes.inference.kernels.subbands import spectral_start
from audiobayes.models.features.periodogram import pooled_periodogram
from hypothesis import given
from hypothesis import strategies as st


@given(st.integers(0, 10**6))
def test_the_slopes_are_the_spectrums(noisy, seed):
    data = pooled_periodogram(noisy, 0.0)
    generator = np.random.default_rng(seed)
    point, step = (
        np.append(generator.normal([[-1], [5], [-30]], 1, (3, 2)), -40),
        1e-6 * generator.normal(size=7),
    )

    def at(point):
        return spectral_start._log_spectrum_slopes(point[:-1].reshape(3, 2), point[-1], data)

    change = np.log(at(point + step)[0] / at(point - step)[0]) / 2
    np.testing.assert_allclose(step @ at(point)[1], change, rtol=1e-4, atol=1e-11)
