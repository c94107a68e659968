import numpy as np
import pytest
import scipy.stats
from audiobayes.audio import InputError, stft
from audiobayes.inference import fit, mfcc
from audiobayes.inference.results.cepstra import rice_moments
from audiobayes.models import ISNMF
from hypothesis import given
from hypothesis import strategies as st


@given(st.floats(-140, 140), st.floats(-140, 140))
def test_rice_moments_are_right_at_any_snr(mean_exponent, sd_exponent):
    size, variance = 10.0**mean_exponent, 100.0**sd_exponent
    mean, spread = rice_moments(np.array(size * 1j), np.array(variance))
    assert mean**2 + spread == pytest.approx(size**2 + variance)
    assert 1 - np.pi / 4 - 1e-9 <= spread / variance <= 0.5
    if abs(mean_exponent - sd_exponent) < 1:
        assert mean == pytest.approx(
            scipy.stats.rice(size / (variance / 2) ** 0.5).mean() * (variance / 2) ** 0.5
        )


def test_moment_matching_agrees_with_sampling(noisy):
    posterior = fit(ISNMF(3), noisy, "mu", noise_sd=0.15)
    matched, sampled = mfcc(posterior), mfcc(posterior, "sampling", draws=2000)
    assert np.sqrt(np.mean((matched.mean - sampled.mean) ** 2)) < 0.2
    assert np.median(matched.sd / sampled.sd) == pytest.approx(1, abs=0.1)
    assert not mfcc(posterior, "deterministic").variance.any()


def test_a_waveform_model_has_mfccs_too(fitted, noisy):
    found = mfcc(fitted("map"))
    assert found.mean.shape == mfcc(noisy).mean.shape
    assert np.all(found.variance > 0)


def test_level_moves_only_the_first_coefficient(clean):
    loud, quiet = mfcc(clean), mfcc(type(clean)(clean.samples / 10, clean.rate))
    np.testing.assert_allclose(
        loud.mean - quiet.mean, np.outer(np.arange(20) == 0, [20 * 40**0.5] * len(loud.times)), atol=1e-8
    )
    with pytest.raises(InputError, match="fewer bands"):
        mfcc(stft(clean, 32))
