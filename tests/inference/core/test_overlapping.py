import numpy as np
from audiobayes.audio import Clip, stft
from audiobayes.inference.core.overlapping import Covariance
from hypothesis import given
from hypothesis import strategies as st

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
