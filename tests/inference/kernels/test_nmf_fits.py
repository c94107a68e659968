from pathlib import Path

import jax
import numpy as np
import pytest
from audiobayes.audio import Clip, InputError
from audiobayes.evaluation import compare, hide_blocks, snr
from audiobayes.inference import Posterior, fit
from audiobayes.inference.core import compiling, overlapping
from audiobayes.inference.kernels.nmf import stochastic_em
from audiobayes.inference.methods import langevin
from audiobayes.inference.methods.engine import Engine, Schedule
from audiobayes.models import GTF, GTFTNMF, ISNMF, ISTNMF, Dictionary, LocalGTF
from audiobayes.models.distributions.spectrogram import Spectrogram
from audiobayes.models.features.frames import FLOOR
from numpyro import handlers
from scipy.stats import norm

pytestmark = pytest.mark.filterwarnings(
    "ignore:.* by (nuts|gibbs|svi|kalman|langevin)"
)  # the runs are far too short
MODELS = [ISNMF(2), ISTNMF(2), GTFTNMF(6, 2)]


@pytest.mark.parametrize(
    ("model", "method"), [(model, method) for model in MODELS for method in model.methods], ids=str
)
@pytest.mark.slow
def test_every_method_denoises_and_is_saved(model, method, clean, noisy, tmp_path):
    steps = {"svi": 100, "kalman": 10}.get(method)
    posterior = fit(model, noisy, method, noise_sd=0.15, chains=2, warmup=30, draws=10, steps=steps)
    assert snr(clean, posterior.signal) > snr(clean, noisy) + 4
    posterior.save(tmp_path / "a.nc")
    loaded = Posterior.load(tmp_path / "a.nc")
    assert loaded.model == posterior.model
    np.testing.assert_equal(loaded.chains, posterior.chains)
    assert hasattr(loaded.to_arviz(), "posterior") == (
        method in ("nuts", "chees", "gibbs", "svi", "langevin")
    )


@pytest.mark.slow
def test_the_local_model_is_a_program_like_any_other(clean):
    clip = clean.cut(0.02, 0.08).with_gaps([(0.025, 0.035)])
    assert snr(clean.cut(0.02, 0.08), fit(LocalGTF(10), clip, "kalman", steps=60).signal, ~clip.mask) > 10


@pytest.mark.slow
def test_the_family_shares_one_table_by_hidden_blocks_only(noisy):
    clip = hide_blocks(noisy, fraction=0.2)
    fits = {model.name: fit(model, clip, "map", noise_sd=0.15) for model in [GTF(3), *MODELS]}
    table, hidden = compare(fits), noisy.samples[~clip.mask]
    assert table.elpd.min() > norm.logpdf(hidden, 0, noisy.samples.std()).sum() + 100
    assert table.elpd.max() < norm.logpdf(np.full(len(hidden), 0.15), 0, 0.15).sum() + 60  # the noise alone
    with pytest.raises(InputError, match="overlapping frames"):
        compare({"a": fits["is-nmf"]}, "loo")


def test_frames_as_a_gaussian_have_the_covariance_of_their_sounds(x64):
    count, model = 6000, ISTNMF(1)
    frames = model.analyse(None, rate=500, length=40).frames
    variance = np.random.default_rng(0).lognormal(size=frames.power.shape)
    sounds = jax.vmap(Spectrogram(variance, np.zeros((1, 1)), frames).sound)(
        jax.random.split(jax.random.key(0), count)
    )
    covariance = overlapping.Covariance(frames.transform, frames.level * variance[None, None])(slice(3, 37))[
        0, :, 0
    ]
    white = np.linalg.solve(np.linalg.cholesky(covariance), np.asarray(sounds)[:, 3:37].T)
    assert np.abs(white @ white.T / count - np.eye(34)).max() < 4.5 * np.sqrt(2 / count)


def test_the_gradient_that_trains_dictionaries_is_the_programs(x64, noisy):
    model = ISTNMF(dictionary=Dictionary.speech())
    scene = model.analyse(noisy, noise_sd=0.15)
    process = model.activation_prior(scene)
    at = process.innovations(np.full((len(process.mean), scene.size[1]), 0.05))

    def log_likelihood(innovations):
        site = handlers.trace(handlers.substitute(model, {"innovations": innovations})).get_trace(
            noisy, noise_sd=0.15
        )["power"]
        return site["fn"].log_prob(site["value"])

    piece = stochastic_em.Segment(
        scene.power, scene.frames.weight * scene.frames.observed, scene.noise[:, None] + FLOOR
    )
    np.testing.assert_allclose(
        stochastic_em._gradient(process, piece, at), at - jax.grad(log_likelihood)(at), atol=1e-8
    )


def test_langevin_dynamics_finds_a_badly_scaled_gaussian(x64):
    precision, count = np.geomspace(0.1, 1e4, 20), 4000
    kernel = langevin.kernel(lambda *_: lambda at: precision * (at - 0.3) + at, langevin.Tuning(0.5), 40)
    engine = Engine(lambda _: kernel)
    (found,) = engine.run([engine.begin((), np.zeros(20), np.zeros(2, np.uint32), Schedule(40, count))])
    draws = found.described
    standard = (draws - 0.3 * precision / (1 + precision)) * np.sqrt(1 + precision)
    assert np.abs(standard.mean(axis=0)).max() < 4.5 * np.sqrt(2 / count)
    assert np.abs(standard.var(axis=0) - 1).max() < 4.5 * np.sqrt(4 / count)


def test_another_clip_of_the_same_length_compiles_nothing(noisy):
    first = fit(ISTNMF(2), noisy, "map", noise_sd=0.15)
    compiled = compiling._executable.cache_info().misses
    second = fit(ISTNMF(2), Clip(2 * noisy.samples[::-1] + 0.1, noisy.rate), "map", noise_sd=0.3)
    assert compiling._executable.cache_info().misses == compiled
    assert snr(first.signal.mean[::-1], (second.signal.mean - 0.1) / 2) > 12


def test_a_dictionary_travels_with_its_posterior_and_format_1_opens(noisy, tmp_path):
    dictionary = Dictionary.load(Path(__file__).parents[2] / "stored/dictionary_v1.nc")
    assert (dictionary.atoms.shape, dictionary.bandwidth_hz.shape, dictionary.rate) == ((6, 2), (6,), 16000)
    posterior = fit(GTFTNMF(dictionary=dictionary), noisy, "map", noise_sd=0.15)
    posterior.save(tmp_path / "a.nc")
    loaded = Posterior.load(tmp_path / "a.nc")
    assert loaded.model.dictionary == dictionary
    assert loaded.subbands(64).spectrogram.mean.shape == (6, 63)
