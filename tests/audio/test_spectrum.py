import numpy as np
import pytest
from audiobayes.audio import Clip, InputError, istft, stft
from hypothesis import given
from hypothesis import strategies as st


@given(st.integers(2, 700), st.integers(4, 130), st.sampled_from(["hann", "hamming", "sine"]), st.data())
def test_the_inverse_is_exact(length, size, window, data):
    clip = Clip(np.random.default_rng(length).normal(size=(2, length)), 8000)
    hop = data.draw(st.integers(1, size // 2))
    np.testing.assert_allclose(istft(stft(clip, size, hop, window)).samples, clip.samples, atol=1e-12)


def test_axes_and_scale():
    click = np.zeros(8000)
    click[4096] = 1
    found = stft(Clip(click, 8000))
    assert found.times[np.abs(found.values[0]).argmax()] == 4096 / 8000
    tone = stft(Clip(np.cos(2 * np.pi * 1000 * np.arange(8000) / 8000), 8000))
    assert tone.frequencies[np.abs(tone.values[:, 20]).argmax()] == 1000
    noise = stft(Clip(np.random.default_rng(0).normal(0, 2, 100_000), 8000))
    assert np.mean(np.abs(noise.values[:, 4:-4]) ** 2) == pytest.approx(4, rel=0.02)


def test_a_hop_that_loses_samples_is_refused():
    with pytest.raises(InputError, match="at most half"):
        stft(Clip(np.ones(999), 8000), 64, 64)
