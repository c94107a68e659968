"""Gamma-process NMF, gamma-chain NMF, Matérn sub-bands and demodulation."""

import inspect
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.stats
from audiobayes.audio import Clip, InputError, example
from audiobayes.evaluation import cross_validate
from audiobayes.inference import fit
from audiobayes.inference.kernels.subbands.exact import smooth
from audiobayes.models import (
    GTF,
    Demodulation,
    GammaChainNMF,
    GammaProcessNMF,
    MaternGTF,
    Spectrogram,
    SubbandSum,
    frames_of,
)
from audiobayes.models.gamma_chain_nmf import GammaChain
from hypothesis import given
from hypothesis import strategies as st
from numpyro import handlers
from scipy.linalg import toeplitz
from scipy.signal import lfilter

MODELS = [GammaProcessNMF(4), GammaChainNMF(4), MaternGTF(2), Demodulation()]


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.name)
def test_each_is_a_file_of_under_120_lines(model):
    assert len(Path(inspect.getfile(type(model))).read_text(encoding="utf-8").splitlines()) < 120


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* by (nuts|langevin)")
def test_each_is_scored_on_hidden_blocks_by_its_default_method():
    models = {model.name: model for model in MODELS}
    table = cross_validate(models, example("speech").cut(0.4, 0.7), chains=2, warmup=60, draws=30)
    assert np.isfinite(table.elpd).all()
    assert table.index[-1] == "demodulation"  # a white carrier predicts nothing of the waveform


def matern(smoothness, lags, psi):
    """With the half-power width of an AR(1) band of decay psi."""
    x = -np.log(psi) * lags / np.sqrt(2 ** (1 / (smoothness + 0.5)) - 1)
    return {0.5: 1, 1.5: 1 + x, 2.5: 1 + x + x**2 / 3}[smoothness] * np.exp(-x)


def band(smoothness, psi, length, noise=0.0, omega=0.0):
    cascade = MaternGTF(smoothness=smoothness).cascade
    return SubbandSum([omega], [psi], [1.0], np.full(length, noise), cascade=cascade)


@given(st.sampled_from([0.5, 1.5, 2.5]), st.floats(1e-4, 0.03))
def test_a_bands_correlation_is_materns(smoothness, rate):
    lags = np.round(np.linspace(0, 6, 40) / rate)
    with jax.enable_x64(True):
        _, decays, shares = map(np.asarray, band(smoothness, np.exp(-rate), 4).terms)
    expected = matern(smoothness, lags, np.exp(-rate))
    np.testing.assert_allclose(decays ** lags[:, None] @ shares, expected, atol=1e-3)


def test_the_smoothest_band_is_drawn_and_smoothed_as_the_dense_gaussian(x64):
    bands, lags = band(2.5, 0.97, 80, 1e-3, 0.7), np.arange(80)
    _, decays, shares = map(np.asarray, bands.terms)
    clean = toeplitz(decays ** lags[:, None] @ shares * np.cos(0.7 * lags))
    total, draws = clean + 1e-3 * np.eye(80), np.asarray(bands.sample(jax.random.key(0), (2000,)))
    dense = scipy.stats.multivariate_normal(cov=total).logpdf(draws[0])
    assert bands.log_prob(draws[0]) == pytest.approx(dense, abs=1e-6)
    np.testing.assert_allclose(
        smooth(bands, draws[0]).mean, clean @ np.linalg.solve(total, draws[0]), atol=1e-7
    )
    white = np.linalg.solve(np.linalg.cholesky(total), draws.T)
    np.testing.assert_allclose(white.var(axis=1), 1, atol=4.5 * np.sqrt(2 / 2000))


def test_the_roughest_band_is_gtfs_and_bad_cascades_are_refused(x64):
    rough, plain = (handlers.seed(one, 0)(length=64) for one in (MaternGTF(2, smoothness=0.5), GTF(2)))
    np.testing.assert_array_equal(rough, plain)
    with pytest.raises(InputError, match="smoothness"):
        MaternGTF(smoothness=2)
    with pytest.raises(InputError, match="Leave out sharp"):
        MaternGTF(sharp=True)
    with pytest.raises(InputError, match="differ by 1%"):
        SubbandSum([1.0], [0.9], [1.0], np.ones(8), cascade=(1, 1))


@pytest.mark.parametrize("coupling", [0.6, 5.0])
def test_a_gamma_chain_is_the_papers_with_its_links_integrated_out(x64, coupling):
    def through_link(link):
        first = scipy.stats.gamma.pdf(link, coupling, scale=1 / (coupling * 0.3))
        return first * scipy.stats.gamma.pdf(0.5, coupling, scale=1 / (coupling * link))

    step = GammaChain(coupling, 2).log_prob(np.array([0.3, 0.5])) - GammaChain(coupling, 1).log_prob(
        np.array([0.3])
    )
    assert step == pytest.approx(np.log(scipy.integrate.quad(through_link, 0, np.inf)[0]), abs=1e-6)
    draws = GammaChain(coupling, 3).sample(jax.random.key(0), (2000,))
    assert scipy.stats.kstest(draws[:, 2] / draws[:, 1], "betaprime", (coupling, coupling)).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*The chains disagree")
def test_the_gamma_process_counts_components_at_the_right_temperature(x64):
    generator, frames = np.random.default_rng(0), frames_of(None, 8000, 16000)
    bins, count = frames.power.shape
    variance = generator.gamma(0.1, 10, (bins, 4)) @ generator.gamma(0.1, 10, (4, count))
    clip = Clip(np.asarray(Spectrogram(variance, 1e-4, frames).sound(jax.random.key(0))), 8000)
    posterior = fit(GammaProcessNMF(12), clip, chains=2)
    assert abs(np.median(posterior.draws["used"]) - 4) <= 1
    assert posterior.stats["temperature"].mean() == pytest.approx(1, abs=0.1)
    assert posterior.to_arviz()["posterior"]["frequency"][-1] == 4000


@pytest.mark.slow
@pytest.mark.parametrize("memory", [0.0, 0.8])
def test_demodulation_covers_the_envelope_of_a_white_or_coloured_carrier_through_a_gap(memory):
    def truth(times):
        return 1e-4 * np.exp(np.sin(2 * np.pi * 4 * times) + 0.5 * np.cos(2 * np.pi * 9 * times))

    times = np.arange(8000) / 4000
    carrier = lfilter([(1 - memory**2) ** 0.5], [1, -memory], np.random.default_rng(0).normal(size=8000))
    samples, gap = truth(times) * carrier, abs(times - 1) < 0.03
    posterior = fit(Demodulation(), Clip(samples, 4000, ~gap), chains=2, draws=300)
    envelope = posterior.to_arviz()["posterior"]["envelope"]
    knots = envelope["knot"].values
    low, high = np.quantile(envelope.values, [0.05, 0.95], axis=(0, 1))
    assert 0.8 < np.mean((low < truth(knots)) & (truth(knots) < high)) < 0.99
    widths = np.log(high / low)
    assert widths[200] > 2 * np.median(widths)


@pytest.mark.parametrize(("memory", "expected"), [(0.0, 1.0), (0.9, 0.19 / 1.81)])
def test_a_samples_weight_is_one_over_the_sum_of_the_carriers_squared_correlations(memory, expected):
    carrier = lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=160_000))
    swelling = np.exp(np.sin(np.arange(160_000) / 1000))
    assert Demodulation().sample_weight(Clip(swelling * carrier, 16000)) == pytest.approx(expected, rel=0.25)
    assert Demodulation().sample_weight(Clip(swelling * np.sin(0.17 * np.arange(160_000)), 16000)) == 1
