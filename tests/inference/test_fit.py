from collections import namedtuple

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from audiobayes.audio import Clip, InputError, example
from audiobayes.evaluation import coverage, snr
from audiobayes.inference import fit
from audiobayes.models import GTF, SubbandSum
from numpyro.infer import Predictive
from numpyro.infer.mcmc import MCMCKernel

TRUTH = {
    "frequency_hz": np.array([300.0, 1200.0, 3500.0]),
    "bandwidth_hz": np.array([40.0, 100.0, 300.0]),
    "level_db": np.array([-20.0, -26.0, -30.0]),
    "noise_db": np.array(-36.0),
}


def simulate(length, **changes):
    model = numpyro.handlers.condition(GTF(bands=3, likelihood="kalman"), TRUTH | changes)
    with jax.enable_x64(True):
        return Clip(Predictive(model, num_samples=1)(jax.random.key(1), length=length)["y"][0], 16000)


def assert_recovered(posterior):
    for name, truth in TRUTH.items():
        draws = posterior.draws[name]
        assert np.all(np.abs(draws.mean(axis=(0, 1)) - truth) < 4 * draws.std(axis=(0, 1))), name
    assert np.all(posterior.draws["frequency_hz"].std(axis=(0, 1)) < TRUTH["bandwidth_hz"] / 5)


@pytest.mark.parametrize("method", ["nuts", "svi"])
@pytest.mark.slow
def test_simulated_parameters_are_recovered(method):
    posterior = fit(GTF(bands=3), simulate(16000), method)
    assert coverage(simulate(16000, noise_db=np.array(-200.0)), posterior.signal) == pytest.approx(
        0.9, abs=0.02
    )
    assert_recovered(posterior)
    assert not posterior.warnings


@pytest.mark.slow
def test_nuts_recovers_them_through_gaps():
    clip = simulate(3000).with_gaps([(0.0, 0.005), (0.05, 0.07), (0.1, 0.101)])
    assert_recovered(fit(GTF(bands=3), clip, "nuts", chains=2, draws=150, warmup=150))


@pytest.mark.slow
def test_nuts_mixes_on_the_bundled_speech():
    posterior = fit(GTF(bands=8), example("speech"), "nuts", draws=250)
    assert posterior.r_hat_max <= 1.05
    assert np.all(np.diff(posterior.estimate["frequency_hz"]) > 0)


@pytest.mark.slow
def test_svi_agrees_with_nuts(fitted):
    for name, exact in fitted("nuts").draws.items():
        approximate, sd = fitted("svi").draws[name], exact.std(axis=(0, 1))
        assert np.all(np.abs(approximate.mean(axis=(0, 1)) - exact.mean(axis=(0, 1))) < 0.6 * sd)
        np.testing.assert_allclose(approximate.std(axis=(0, 1)), sd, rtol=0.35)


@pytest.mark.parametrize("method", GTF.methods)
def test_every_method_denoises_speech(fitted, clean, noisy, method):
    assert snr(clean, fitted(method).signal) > snr(clean, noisy) + 3


@pytest.mark.parametrize("method", ["map", "kalman"])
def test_the_objective_rises_to_the_programs_density(x64, fitted, noisy, method):
    posterior = fitted(method)
    assert np.all(np.diff(posterior.objective) >= 0)
    density = numpyro.infer.util.log_density(posterior.model, (noisy,), {}, posterior.estimate)[0]
    assert posterior.objective[-1] == pytest.approx(float(density), rel=1e-10)


def test_level_and_offset_do_not_matter(fitted, noisy):
    changed = fit(GTF(bands=3), Clip(1e-3 * noisy.samples + 0.2, noisy.rate), "map")
    np.testing.assert_allclose((changed.signal.mean - 0.2) * 1e3, fitted("map").signal.mean, atol=1e-5)
    np.testing.assert_allclose(
        changed.estimate["level_db"] + 60, fitted("map").estimate["level_db"], atol=1e-3
    )


@pytest.mark.slow
def test_noise_that_varies_is_inferred_or_given():
    clean, sd = simulate(6000, noise_db=np.array(-100.0)), np.geomspace(0.01, 0.1, 6000)
    clip = Clip(clean.samples + np.random.default_rng(0).normal(0, sd), 16000)
    inferred = fit(GTF(bands=3, noise_knots=3), clip, "kalman")
    np.testing.assert_allclose(inferred.estimate["noise_db"], [-40, -30, -20], atol=2)
    assert coverage(clean, fit(GTF(bands=3), clip, "kalman", noise_sd=sd).signal) == pytest.approx(
        0.9, abs=0.03
    )


@pytest.mark.filterwarnings("ignore:.*short of a mode")
@pytest.mark.parametrize("kind", ["tone", "half silent", "click"])
def test_degenerate_recordings_give_finite_results(noisy, kind):
    time = np.arange(len(noisy))
    samples = {
        "tone": np.sin(0.3 * time),
        "half silent": noisy.samples * (time > 2000),
        "click": 1.0 * (time == 99),
    }
    signal = fit(GTF(bands=3), Clip(samples[kind], 16000), "kalman").signal
    assert np.isfinite([signal.mean, signal.sd]).all()


def test_a_band_too_narrow_for_the_fft_is_reported():
    with pytest.warns(UserWarning, match="narrower than the FFT likelihood resolves"):
        fit(GTF(bands=1), Clip(np.sin(0.3 * np.arange(4000)), 16000), "map")


def test_init_chooses_the_mode(noisy):
    clip = simulate(4000, bandwidth_hz=np.full(3, 20.0), level_db=np.full(3, -20.0), noise_db=np.array(-15.0))
    for hz in (1200.0, 3500.0):
        init = {"frequency_hz": [hz], "bandwidth_hz": [20.0], "level_db": [-20.0]}
        assert fit(GTF(bands=1), clip, "map", init=init).estimate["frequency_hz"] == pytest.approx(hz, abs=20)
    with pytest.raises(InputError, match="outside its prior"):
        fit(GTF(bands=1), noisy, "map", init={"frequency_hz": [9000.0]})


def mean_model(y, prior_sd=1.0):
    mean = numpyro.sample("mean", dist.Normal(0, prior_sd))
    numpyro.deterministic("twice", 2 * mean)
    with numpyro.plate("item", len(y)):
        numpyro.sample("y", dist.Normal(mean, 1), obs=y)


class ExactKernel(MCMCKernel):
    State = namedtuple("State", "z key")
    sample_field = "z"

    def init(self, key, num_warmup, init_params, arguments, inputs):
        return self.State({"mean": 0.0}, key)

    def sample(self, state, arguments, inputs):
        key, now = jax.random.split(state.key)
        precision = len(arguments[0]) + inputs["prior_sd"] ** -2
        return self.State(
            {"mean": arguments[0].sum() / precision + jax.random.normal(now) / precision**0.5}, key
        )


@pytest.mark.parametrize("method", ["nuts", "svi", "map", ExactKernel()])
def test_a_users_program_has_its_conjugate_posterior(method):
    y, precision = np.arange(5.0), 5 + 0.25
    posterior = fit(mean_model, y, method, prior_sd=2.0)
    error = 1e-5 if method == "map" else 4 / np.sqrt(500 * precision)
    assert posterior.estimate["twice"] / 2 == pytest.approx(y.sum() / precision, abs=error)
    if method != "map":
        assert posterior.draws["mean"].var() == pytest.approx(1 / precision, rel=4 * np.sqrt(2 / 500))
    assert posterior.signal is None
    assert not jax.config.jax_enable_x64


def test_the_mode_is_in_the_sites_own_units():
    estimate = fit(lambda: numpyro.sample("x", dist.Gamma(3.0, 1.0)), method="map").estimate
    assert estimate["x"] == pytest.approx(2.0, abs=1e-4)


@pytest.mark.slow
def test_a_users_subband_program_gets_the_kalman_method_and_a_signal(noisy, clean):
    def resonance(clip):
        psi = numpyro.sample("psi", dist.Beta(20, 1).expand([1]))
        noise = np.full(len(clip), 0.15**2)
        numpyro.sample("y", SubbandSum(np.array([0.1]), psi, np.array([0.03]), noise), obs=clip.samples)

    assert snr(clean, fit(resonance, noisy, "kalman").signal) > snr(clean, noisy) + 1


def test_the_seed_decides_the_draws():
    first, again, other = (fit(mean_model, np.ones(3), seed=seed).draws["mean"] for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


def test_chains_that_do_not_mix_are_reported():
    def two_modes():
        x = numpyro.sample("x", dist.Normal(0, 1))
        numpyro.sample("y", dist.Normal(x**2, 0.05), obs=9.0)

    with pytest.warns(UserWarning, match="chains disagree about x"):
        assert fit(two_modes, chains=8).r_hat_max > 1.05


def test_an_unfinished_optimisation_is_reported():
    with pytest.warns(UserWarning, match="short of a mode"):
        fit(
            lambda: numpyro.sample("x", dist.Gumbel(np.arange(9.0), np.geomspace(1, 99, 9))),
            None,
            "map",
            steps=1,
        )


def test_progress_goes_to_standard_error(capsys):
    fit(mean_model, np.ones(3), progress=True)
    captured = capsys.readouterr()
    assert "sampling" in captured.err
    assert not captured.out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "gibbs"}, "nuts, svi, map, kalman"),
        ({"chain": 2}, "unexpected keyword argument 'chain'"),
        ({"chains": 0}, "chains"),
        ({"noise_sd": 0.0}, "noise_sd"),
        ({"init": {"pitch": 1}}, "latent sites are"),
    ],
)
def test_bad_arguments_are_named(noisy, arguments, message):
    with pytest.raises(InputError, match=message):
        fit(GTF(bands=2), noisy, **arguments)
