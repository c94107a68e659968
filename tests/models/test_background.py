from functools import partial

import jax
import numpy as np
import pytest
from audiobayes.audio import Clip, InputError, stft
from audiobayes.models import GTFTNMF, ISTNMF, Dictionary
from audiobayes.models.features.background import survey
from audiobayes.models.parts.background import own_rumble
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro.infer import Predictive
from scipy.stats import norm

HISS = np.random.default_rng(0).normal(size=32000)


def surveyed(samples, sample=None):
    transform = stft(Clip(samples, 16000), 768, 256)
    return survey(transform, np.ones(len(transform.times), bool), sample)


@settings(max_examples=15)
@given(st.integers(0, 40000), st.integers(0, 40000), st.sampled_from([0, 1e-4, 0.1]), st.floats(-6, 3))
def test_quiet_ends_do_not_move_the_floor(before, after, faint, scale):
    samples = np.pad(HISS, (before, after))
    found = surveyed(10**scale * (samples + faint * np.random.default_rng(1).normal(size=len(samples))))
    assert np.median(found.floor) == pytest.approx(100**scale, rel=0.15)
    assert found.presence.sum() == pytest.approx(len(HISS) / 256, abs=4)


def test_the_plain_floor_has_hiss_but_no_held_chord():
    chord = sum(np.sin(2 * np.pi * hz * np.arange(32000) / 16000 + hz) for hz in range(200, 900, 37))
    found = surveyed(HISS + 3 * chord)
    assert found.floor.mean() > 5
    assert 0.5 < found.plain.mean() < 1.2


def test_a_sample_cannot_claim_more_noise_than_the_recording_holds():
    assert np.median(surveyed(HISS, np.full(385, 100.0)).floor) < 1.5


@pytest.mark.parametrize("name", ["speech", "music"])
def test_prior_draws_are_sounds_of_about_the_stated_level(x64, name):
    model = ISTNMF(dictionary=getattr(Dictionary, name)(), noise="inferred")
    sounds = jax.jit(partial(Predictive(model, num_samples=8), length=8000))(jax.random.key(0))["y"]
    assert -45 < np.median(10 * np.log10(sounds.var(axis=1))) < 0


@given(st.floats(-12, 3))
def test_the_recordings_own_rumble_is_the_mean_of_its_cut_off_prior(exponent):
    logs = np.linspace(-45, exponent, 20000)
    expected = np.average(np.exp(logs), weights=norm.pdf(logs, -6, 2.3))
    assert own_rumble(np.exp(exponent)) == pytest.approx(expected, rel=0.01)


def test_only_is_tnmf_infers_its_noise():
    with pytest.raises(InputError, match="'white' or 'coloured'"):
        GTFTNMF(noise="inferred")
