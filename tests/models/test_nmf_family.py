from functools import partial

import jax
import numpy as np
import pytest
from audiobayes.audio import Clip, InputError, stft
from audiobayes.models import (
    GTF,
    GTFTNMF,
    ISNMF,
    ISTNMF,
    CirculantSubbandSum,
    Dictionary,
    LocalGTF,
    SubbandSum,
)
from audiobayes.models.features.noise_spectrum import quiet_spectrum
from audiobayes.models.parts.activations import cosines
from audiobayes.models.parts.bank import window_spectra
from numpyro import handlers
from numpyro.infer import Predictive
from scipy.stats import gamma


def trace(model, values, *arguments, **inputs):
    return handlers.trace(handlers.substitute(handlers.seed(model, 0), values)).get_trace(
        *arguments, **inputs
    )


@pytest.mark.parametrize("sharp", [False, True])
def test_gtf_tnmf_with_constant_amplitudes_is_gtf(x64, noisy, sharp):
    clip, level_db = noisy.with_gaps([(0.1, 0.11)]), np.array([-15.0, -25.0, -30.0])
    shared = {
        "frequency_hz": np.array([230.0, 700.0, 2000.0]),
        "bandwidth_hz": np.array([20.0, 50.0, 300.0]),
        "noise_db": -17.0,
    }
    model = GTFTNMF(3, 1, likelihood="kalman", activation_db=(-1, 1), reference_db=0.0, sharp=sharp)
    still = 0 * trace(model, {}, clip)["innovations"]["value"]
    found = trace(model, shared | {"atom_db": level_db[:, None], "innovations": still}, clip)["y"]
    expected = trace(GTF(3, reference_db=0.0, sharp=sharp), shared | {"level_db": level_db}, clip)["y"]
    assert float(found["fn"].log_prob(found["value"])) == pytest.approx(
        float(expected["fn"].log_prob(expected["value"])), rel=1e-10
    )


def test_amplitudes_peak_where_their_frames_do(x64):
    model, clip = GTFTNMF(1, 1, likelihood="kalman"), Clip(np.random.default_rng(0).normal(size=8000), 16000)
    scene = model.analyse(clip)
    bump = model.activation_prior(scene).innovations(
        np.exp(-(((np.arange(scene.size[1]) - 12) / 3) ** 2))[None] + 1e-3
    )
    amplitude = trace(model, {"innovations": bump}, clip)["y"]["fn"].amplitude[0]
    assert np.argmax(amplitude) / 16000 == scene.frames.transform.times[12]


@pytest.mark.parametrize("sharp", [False, True])
def test_window_spectra_are_the_mean_power_of_draws(x64, sharp):
    omega, psi = np.array([0.7]), np.array([0.98])
    sound = SubbandSum(omega, psi, np.ones(1), np.zeros(200_000), sharp=sharp).sample(jax.random.key(0))
    transform = stft(Clip(sound, 16000), 128, 64)
    power = np.mean(np.abs(transform.values[:, 2:-2]) ** 2, axis=1)
    np.testing.assert_allclose(
        window_spectra(omega, psi, GTF(sharp=sharp).cascade, transform.window)[:, 0],
        power,
        rtol=4.5 * np.sqrt(2 / 3000),
    )


def test_sharp_bands_keep_their_width_and_have_steeper_skirts(x64):
    plain, sharp = (
        CirculantSubbandSum([1.0], [np.exp(-np.pi / 160)], [1.0], 0.0, 16000, sharp=s).spectrum()
        for s in (False, True)
    )
    assert np.sum(sharp > sharp.max() / 2) == pytest.approx(100, abs=2)
    assert sharp[5000] < plain[5000] / 100


@pytest.mark.parametrize("frames", [200, 600])
def test_log_activations_have_the_papers_covariance(x64, frames):
    model = ISTNMF(1, activation_db=(-19.6, 19.6), time_constant_s=0.047)
    process = model.activation_prior(model.analyse(None, length=256 * (frames - 1)))
    units = np.eye(process.spread.shape[1])[:, None, :]
    paths = 10 * np.log10(jax.vmap(lambda unit: process.activations(unit, frames)[0])(units))
    np.testing.assert_allclose(
        (paths.T @ paths)[100, 100:112], 100 * np.exp(-0.5 * (0.016 * np.arange(12) / 0.047) ** 2), atol=0.01
    )
    np.testing.assert_allclose(cosines(frames) @ cosines(frames).T, np.eye(len(units)), atol=1e-12)


def test_the_spectrogram_likelihood_is_gamma_and_drops_frames_in_long_gaps(x64, noisy):
    site = trace(ISTNMF(2), {}, noisy.with_gaps([(0.1, 0.13)]))["power"]
    observed = site["fn"].frames.observed
    assert 1 <= np.sum(~observed) <= 3
    expected = gamma.logpdf(site["value"], 0.5, scale=2 * np.asarray(site["fn"].mean))[:, observed].sum()
    assert site["fn"].log_prob(site["value"]) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    "model", [ISNMF(2), ISTNMF(2, noise="coloured"), GTFTNMF(3, 2), LocalGTF(3)], ids=repr
)
@pytest.mark.slow
def test_prior_draws_are_sounds(x64, model):
    sounds = jax.jit(partial(Predictive(model, num_samples=2), length=1000))(jax.random.key(0))["y"]
    assert sounds.shape == (2, 1000)
    assert np.all(np.isfinite(sounds))
    assert np.all(sounds.std(axis=1) > 0)


@pytest.mark.parametrize("overlap", [2, 3])
def test_the_noise_guess_is_unbiased_in_plain_noise(overlap):
    power = (
        np.abs(stft(Clip(np.random.default_rng(0).normal(size=80000), 16000), 256 * overlap, 256).values) ** 2
    )
    assert quiet_spectrum(power, np.linspace(0, 8000, len(power))).mean() == pytest.approx(1, abs=0.08)


def test_a_dictionary_is_saved_whole_and_must_suit_its_model(tmp_path):
    Dictionary.speech().save(tmp_path / "a.nc")
    assert Dictionary.load(tmp_path / "a.nc") == Dictionary.speech()
    with pytest.raises(InputError, match="Train one for this model"):
        GTFTNMF(dictionary=Dictionary.speech())
