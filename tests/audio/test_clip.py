import numpy as np
import pytest
from audiobayes.audio import Clip, InputError, example, resample


def test_time_first_arrays_are_recognised():
    stereo = np.random.default_rng(0).normal(size=(2, 500))
    np.testing.assert_array_equal(Clip(stereo.T, 8000).samples, stereo)
    assert Clip(stereo[:1].T, 8000).samples.shape == (500,)
    with pytest.raises(InputError, match="transpose"):
        Clip(np.zeros((300, 200)), 8000)


@pytest.mark.parametrize(
    ("values", "dtype"),
    [([0, 128, 192], np.uint8), ([-(2**15), 0, 2**14], np.int16), ([-(2**31), 0, 2**30], np.int32)],
)
def test_integers_are_scaled_by_their_type(values, dtype):
    np.testing.assert_array_equal(Clip(np.array(values, dtype), 8000).samples, [-1, 0, 0.5])


def test_nan_is_located_and_can_be_a_gap():
    samples = np.array([0.1, 0.2, np.nan, np.inf])
    with pytest.raises(InputError, match=r"Sample 2 .*mask"):
        Clip(samples, 8000)
    np.testing.assert_array_equal(Clip(samples, 8000, np.isfinite(samples)).samples, [0.1, 0.2, 0, 0])
    assert np.isnan(samples[2])


@pytest.mark.parametrize(
    ("samples", "rate", "message"),
    [
        ([], 8000, "shaped"),
        ([0.1], 0, "rate"),
        ([0.1], 1.5, "rate"),
        ([1j], 8000, "floats"),
        ([1, 2], 8000, "floats"),
    ],
)
def test_bad_arrays_are_refused(samples, rate, message):
    with pytest.raises(InputError, match=message):
        Clip(samples, rate)


def test_gaps_may_overlap_and_touch_the_edges():
    clip = Clip(np.ones(100), 100).with_gaps([(0.9, 1.0), (0.0, 0.1), (0.05, 0.2)])
    np.testing.assert_array_equal(np.flatnonzero(clip.mask), np.arange(20, 90))
    with pytest.raises(InputError, match="from 2 s to 3 s is outside"):
        clip.with_gaps([(2, 3)])


def test_resampling_keeps_a_tone_its_offset_and_its_gaps():
    def tone(rate):
        return 0.3 + 0.5 * np.sin(2 * np.pi * 440 * np.arange(rate) / rate)

    found = resample(Clip(tone(44100), 44100), 16000)
    np.testing.assert_allclose(found.samples[300:-300], tone(16000)[300:-300], atol=1e-5)
    gapped = resample(Clip(tone(48000), 48000).with_gaps([(0.5, 0.6)]), 16000)
    np.testing.assert_array_equal(np.flatnonzero(~gapped.mask), np.arange(8000, 9600))


def test_examples():
    assert all(example(name).duration > 3 for name in ("speech", "speech_male", "audiobook"))
    with pytest.raises(InputError, match="speech_male"):
        example("whale")
