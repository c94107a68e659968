import dataclasses
import subprocess
import sys

import jax
import numpy as np
import numpyro
import pytest
from audiobayes.audio import Clip, InputError
from audiobayes.models import GTF, CirculantSubbandSum, SubbandSum
from audiobayes.models.distributions.subbands.circulant import StationarySubbandSum
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, init_to_value
from numpyro.infer.autoguide import AutoNormal

KEY = jax.random.key(0)


def observed(model, *arguments, **inputs):
    return handlers.trace(handlers.seed(model, 0)).get_trace(*arguments, **inputs)["y"]["fn"]


@pytest.mark.slow
def test_plain_mcmc_and_predictive_in_single_precision(noisy):
    start = init_to_value(
        values={
            "frequency_hz": np.array([260.0]),
            "bandwidth_hz": np.array([50.0]),
            "level_db": np.array([-15.0]),
        }
    )
    chain = MCMC(NUTS(GTF(bands=1), init_strategy=start), num_warmup=200, num_samples=50, progress_bar=False)
    chain.run(KEY, noisy)
    draws = chain.get_samples()
    assert np.median(draws["frequency_hz"]) == pytest.approx(228, abs=5)  # the vowel's pitch
    assert np.std(draws["frequency_hz"]) > 0.1
    assert Predictive(GTF(bands=1), draws)(KEY, length=300)["y"].shape == (50, 300)


@pytest.mark.slow
def test_plain_svi_with_gaps(x64, noisy):
    model = GTF(bands=2)
    engine = SVI(model, AutoNormal(model), numpyro.optim.Adam(0.1), Trace_ELBO())
    losses = engine.run(KEY, 100, noisy.with_gaps([(0.1, 0.11)]), progress_bar=False).losses
    assert losses[-10:].mean() < losses[:10].mean() - 100


def test_the_program_has_a_graph(noisy):
    graph = numpyro.render_model(GTF(bands=2), (noisy,)).source
    assert all(f"{name} -> y" in graph for name in ("frequency_hz", "bandwidth_hz", "level_db", "noise_db"))


def test_prior_ranges_hold_95_percent():
    model = GTF(bands=1, frequency_hz=(100, 3000), bandwidth_hz=(20, 80), reference_db=0.0)
    draws = Predictive(model, num_samples=4000)(KEY, length=32)
    for name in ("frequency_hz", "bandwidth_hz", "level_db", "noise_db"):
        low, high = getattr(model, name)
        assert np.mean((low < draws[name]) & (draws[name] < high)) == pytest.approx(0.95, abs=0.014)


def test_the_fixed_bank_is_the_papers_and_bandwidth_is_full_width_at_half_maximum(x64):
    bank = observed(GTF(bands=40, bank="fixed"))
    np.testing.assert_allclose(bank.omega * 16000 / (2 * np.pi), np.geomspace(50, 6000, 40))
    spectrum = CirculantSubbandSum(bank.omega[-1:], bank.psi[-1:], [1.0], 0.0, 16000).spectrum()
    assert np.sum(spectrum > spectrum.max() / 2) == pytest.approx(300, abs=3)


def test_the_likelihood_follows_the_data(x64, noisy):
    assert type(observed(GTF(), noisy)) is CirculantSubbandSum
    assert type(observed(GTF(), noisy.with_gaps([(0, 0.01)]))) is StationarySubbandSum
    assert type(observed(GTF(), noisy, noise_sd=np.ones(len(noisy)))) is SubbandSum
    assert type(observed(GTF(noise_knots=3), noisy)) is SubbandSum
    with pytest.raises(InputError, match="cannot take gaps"):
        observed(GTF(likelihood="fft"), noisy.with_gaps([(0, 0.01)]))


@pytest.mark.parametrize(
    "settings",
    [
        {"bands": 0},
        {"bands": 2.5},
        {"bank": "mel"},
        {"bandwidth_hz": (0, 9)},
        {"level_db": 3},
        {"bands": True},
        {"noise_db": (0, np.inf)},
        {"reference_db": "3"},
    ],
)
def test_bad_settings_are_named(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        GTF(**settings)


def test_settings_from_numpy_or_json_become_plain_values():
    model = GTF(np.int64(3), level_db=np.array([-9, 0]), noise_db=[np.float32(-8), 0], sharp=np.True_)
    assert repr(model) == repr(GTF(3, level_db=(-9.0, 0.0), noise_db=(-8.0, 0.0), sharp=True))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (Clip(np.full(99, 0.2), 8000), "silent or constant"),
        (Clip(np.eye(2, 99), 8000), "mono"),
        (Clip(np.arange(9.0), 8000), "At least 32"),
        (np.arange(99.0), "no sampling rate"),
        ("take.wav", "load"),
    ],
)
def test_bad_data_are_named(data, message):
    with pytest.raises(InputError, match=message):
        observed(GTF(), data)


def test_a_model_is_immutable():
    with pytest.raises(dataclasses.FrozenInstanceError):
        GTF().bands = 3


def test_importing_changes_no_jax_setting():
    code = "import jax; a = dict(jax.config.values); import audiobayes.evaluation; b = jax.config.values\n"
    code += "print([name for name in a if a[name] != b[name]])"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"
