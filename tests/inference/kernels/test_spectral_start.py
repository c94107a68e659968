import numpy as np
from audiobayes.audio import example
from audiobayes.inference import fit
from audiobayes.inference.kernels.subbands import spectral_start
from audiobayes.models import GTF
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


def test_the_search_splits_a_band_that_straddles_two_peaks():
    """This voice has peaks near 3,320 and 3,650 Hz. One band over both is a mode that fits 87 nats worse."""
    found = fit(GTF(), example("speech_male"), "map").estimate
    assert found["bandwidth_hz"][(found["frequency_hz"] > 3000) & (found["frequency_hz"] < 4000)].min() > 100
