import numpy as np
from audiobayes.audio import Clip, stft
from audiobayes.evaluation import hide_blocks
from audiobayes.inference.core.overlapping import Covariance, block_log_density
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

SIZE, HOP, LENGTH = 16, 4, 60


@given(
    st.integers(0, 10**6), st.lists(st.integers(0, LENGTH), min_size=4, max_size=4, unique=True).map(sorted)
)
def test_any_rows_are_those_of_a_sum_of_windowed_frames(seed, ends):
    generator, transform = np.random.default_rng(seed), stft(Clip(np.ones(LENGTH), 8000), SIZE, HOP)
    root = generator.normal(size=(2, *transform.values.shape, 2)) @ [1, 1j]
    spectra, times = root[:, None] * root.conj(), np.arange(LENGTH)
    total, energy = 0, 0
    for frame in range(spectra.shape[-1]):
        place = times - ((frame + 1) * HOP - SIZE)
        taper = np.where((place >= 0) & (place < SIZE), transform.window[place % SIZE], 0)
        lags = np.fft.irfft(spectra[..., frame])[:, :, (times[:, None] - times) % SIZE]
        total, energy = total + lags * np.outer(taper, taper), energy + taper**2
    expected = (total / np.sqrt(np.outer(energy, energy))).swapaxes(1, 2)
    near, rows = slice(ends[0], ends[3]), slice(ends[1], ends[2])
    np.testing.assert_allclose(Covariance(transform, spectra)(near), expected[:, near, :, near], atol=1e-12)
    np.testing.assert_allclose(
        Covariance(transform, spectra)(near, rows), expected[:, rows, :, near], atol=1e-12
    )


@given(st.integers(0, 10**6), st.sampled_from([4, 8]), st.sampled_from([2, 5, 11]), st.booleans())
def test_a_block_is_given_the_whole_recording_outside_it(seed, hop, length, gap):
    generator, times = np.random.default_rng(seed), np.arange(203)
    whole = Clip(generator.normal(size=len(times)), 8000, ~(gap & (times > 60) & (times < 80)))
    clip, transform = hide_blocks(whole, length, 0.3, seed), stft(whole, SIZE, hop)
    variance = generator.lognormal(size=transform.values.shape)
    covariance = Covariance(transform, variance[None, None])(slice(0, len(times)))[0, :, 0]

    def density(mask):
        return multivariate_normal(cov=covariance[np.ix_(mask, mask)]).logpdf(whole.samples[mask] - 0.1)

    outside = [whole.mask & ((times < start) | (times >= end)) for start, end in clip.hidden[:6]]
    expected = density(whole.mask) - np.array([density(mask) for mask in outside])
    np.testing.assert_allclose(block_log_density(transform, variance, clip, 0.1)[:6], expected, atol=0.01)
