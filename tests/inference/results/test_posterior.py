from pathlib import Path

import h5py
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from audiobayes.audio import InputError
from audiobayes.audio.clip import player
from audiobayes.evaluation import compare, hide_blocks
from audiobayes.inference import Posterior, fit
from audiobayes.inference.results import record
from audiobayes.inference.results.arviz_versions import arviz
from audiobayes.models import GTF

STORED = Path(__file__).parents[2] / "stored"


def assert_same(one, other):
    for name in ("model", "label", "method", "seed", "kind", "seconds", "warnings", "r_hat_max", "_dims"):
        assert getattr(one, name) == getattr(other, name), name
    for name in ("_values", "_coords", "stats", "objective", "observed", "inputs"):
        np.testing.assert_equal(getattr(one, name), getattr(other, name), err_msg=name)
    np.testing.assert_equal(vars(one.data), vars(other.data))
    np.testing.assert_array_equal(one.signal.interval(), other.signal.interval())
    np.testing.assert_array_equal(one.signal.draws(2, seed=3), other.signal.draws(2, seed=3))


@pytest.mark.parametrize("method", GTF.methods)
def test_save_and_load(fitted, tmp_path, method):
    fitted(method).save(tmp_path / "a é.nc")
    assert_same(Posterior.load(tmp_path / "a é.nc"), fitted(method))
    group = "posterior" if method in ("nuts", "chees", "svi", "langevin") else "point_estimate"
    assert "level_db" in arviz().from_netcdf(str(tmp_path / "a é.nc"))[group]


@pytest.mark.slow
def test_gaps_hidden_blocks_and_known_noise_are_saved(noisy, tmp_path):
    clip = hide_blocks(noisy.with_gaps([(0.1, 0.11)]))
    saved = fit(GTF(bands=2, level_db=(-30, 0)), clip, "kalman", noise_sd=np.full(len(clip), 0.05))
    saved.save(tmp_path / "a.nc")
    assert_same(Posterior.load(tmp_path / "a.nc"), saved)


def test_a_users_program_is_saved_without_its_code(tmp_path):
    def line(y, x, scale):
        slope = numpyro.sample("slope", dist.Normal())
        numpyro.deterministic("turned", 1j * slope)
        numpyro.sample("y", dist.Normal(slope * x, scale), obs=y)

    saved = fit(line, np.arange(9.0), "svi", x=np.arange(9.0), scale=2)
    saved.save(tmp_path / "a.nc")
    np.testing.assert_equal(Posterior.load(tmp_path / "a.nc").draws, saved.draws)
    with pytest.raises(InputError, match="model="):
        compare({"a": Posterior.load(tmp_path / "a.nc")})
    assert compare({"a": saved, "b": Posterior.load(tmp_path / "a.nc", line)}).elpd_diff.max() == 0


def test_format_version_1_opens_whole():
    old = Posterior.load(STORED / "posterior_v1.nc")
    assert (old.model, old.method, old.seed) == (GTF(bands=2), "nuts", 7)
    assert old.draws["frequency_hz"].shape == (2, 100, 2)
    assert old.data.hidden.shape == (5, 2)
    assert (
        np.abs(old.signal.draws(200).mean(axis=0) - old.signal.mean).max()
        < 5 * old.signal.sd.max() / 200**0.5
    )
    assert np.isfinite(compare({"old": old}).elpd.item())


def test_other_files_are_refused(fitted, tmp_path):
    (tmp_path / "text.nc").write_text("words")
    with pytest.raises(InputError, match="not a netCDF"):
        Posterior.load(tmp_path / "text.nc")
    fitted("map").save(tmp_path / "new.nc")
    with h5py.File(tmp_path / "new.nc", "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(InputError, match="Upgrade"):
        Posterior.load(tmp_path / "new.nc")


def test_arviz_gets_named_dimensions_in_hz_and_seconds(fitted, noisy):
    data = fitted("nuts").to_arviz()
    assert data["posterior"]["level_db"].dims == ("chain", "draw", "band")
    np.testing.assert_allclose(data["posterior"]["band"], fitted("nuts").estimate["frequency_hz"], rtol=0.02)
    np.testing.assert_array_equal(data["observed_data"]["time"], noisy.times)
    assert arviz().summary(data)["r_hat"].astype(float).max() == pytest.approx(
        fitted("nuts").r_hat_max, abs=0.006
    )


def test_a_point_never_poses_as_draws(fitted):
    assert not hasattr(fitted("map").to_arviz(), "posterior")
    assert fitted("map").r_hat_max is fitted("svi").r_hat_max is None
    with pytest.raises(InputError, match="no draws"):
        _ = fitted("kalman").draws


def test_a_huge_log_likelihood_is_refused_before_it_is_made(fitted, monkeypatch):
    monkeypatch.setattr(record, "MOST_BYTES", 8 * 4000 * 100)
    with pytest.raises(InputError, match="max_draws=100"):
        fitted("nuts").to_arviz(log_likelihood=True)
    assert fitted("nuts").to_arviz(True, max_draws=100)["log_likelihood"]["y"].shape == (2, 50, 4000)


@pytest.mark.parametrize("method", ["map", "kalman"])
def test_the_views_agree_with_each_other_and_with_the_signal(fitted, noisy, method):
    bank, phasors, stft, power = fitted(method).subbands()
    np.testing.assert_allclose(
        bank.mean.sum(axis=0) + noisy.samples.mean(), fitted(method).signal.mean, atol=1e-10
    )
    carriers = np.exp(2j * np.pi * np.outer(stft.frequencies, stft.times))
    np.testing.assert_allclose((stft.mean * carriers).real, bank.mean, atol=1e-10)
    np.testing.assert_allclose(power.mean, np.abs(phasors.mean) ** 2 + phasors.sd**2)


def test_the_spectrograms_spread_is_that_of_its_complex_gaussian(fitted):
    bank, phasors, _, power = fitted("map").subbands(hop=500)
    # Stationarity makes the real and imaginary parts uncorrelated.
    parts = np.random.default_rng(0).normal(size=(2, 20_000, 1, 1))
    draws = (
        np.abs(phasors.mean + bank.sd * parts[0] + 1j * np.sqrt(phasors.sd**2 - bank.sd**2) * parts[1]) ** 2
    )
    np.testing.assert_allclose(draws.std(axis=0), power.sd, rtol=0.05)
    low, high = power.interval(0.9)
    np.testing.assert_allclose(np.mean((low < draws) & (draws < high), axis=0), 0.9, atol=0.04)


def test_signal_draws_match_its_moments(fitted):
    signal = fitted("nuts").signal
    errors = (signal.draws(50) - signal.mean) / signal.sd
    assert errors.std() == pytest.approx(1, abs=0.02)


def test_the_summary_has_arvizs_r_hat_and_effective_draws(fitted):
    posterior = fitted("nuts")
    rows, groups = posterior.summary().filter(like="level_db", axis=0), posterior.to_arviz()
    np.testing.assert_allclose(rows.r_hat, arviz().rhat(groups)["level_db"])
    np.testing.assert_allclose(rows.ess_bulk, arviz().ess(groups)["level_db"])
    assert list(posterior.summary(max_rows=4).index) == [
        "frequency_hz[0]",
        "bandwidth_hz[0]",
        "level_db[0]",
        "noise_db",
    ]
    assert "r_hat" not in fitted("svi").summary()


def test_identified_quantities_are_labelled_in_hz_and_seconds(fitted, tmp_path):
    fitted("nuts").save(tmp_path / "a.nc")
    for posterior in (fitted("nuts"), Posterior.load(tmp_path / "a.nc")):
        group = posterior.to_arviz()["identified"]
        np.testing.assert_allclose(group["total_variance_hz"][[0, -1]], [40, 7920])
        np.testing.assert_allclose(group["signal_seconds"], (np.arange(32) + 0.5) / 128, atol=1e-4)
        assert {"total_variance[40 Hz]", "signal[0.003875 s]"} < set(posterior.summary(identified=True).index)


def test_a_signal_plays_in_a_cell(fitted):
    signal = fitted("map").signal
    assert player(signal.clip) in signal._repr_html_()
