import jax
import numpy as np
import pytest
from audiobayes.audio import Clip, example
from audiobayes.evaluation import snr
from audiobayes.inference import fit
from audiobayes.inference.kernels.hum import find_lines, sum_of_lines
from audiobayes.models import Hum
from edits import edited, moved
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro.infer.util import log_density

RATE = 8000
SECONDS = np.arange(2 * RATE) / RATE


@settings(max_examples=15)
@given(st.floats(40, 3900), st.floats(0, 6.3), st.floats(-6, 3), st.integers(0, RATE), st.integers(0, 99))
def test_a_line_is_found_at_any_frequency_and_level_after_any_silence(hz, phase, scale, silence, seed):
    tone = 10**scale * np.sin(2 * np.pi * hz * SECONDS + phase)
    samples = np.pad(tone + np.random.default_rng(seed).normal(0, 10**scale / 3, len(tone)), (silence, 0))
    found = find_lines(samples, RATE)
    assert (found[0].hz, found[0].steady) == (pytest.approx(hz, abs=0.05), True)
    assert snr(np.pad(tone, (silence, 0)), sum_of_lines(found, samples, RATE)) > 22


def test_a_line_that_drifts_is_followed():
    tone = np.sin(2 * np.pi * 300 * SECONDS + np.sin(3 * SECONDS))
    samples = tone + np.random.default_rng(0).normal(0, 0.1, len(tone))
    assert snr(tone, sum_of_lines(find_lines(samples, RATE), samples, RATE)) > 18  # a fixed tone gives 4


def test_the_stated_variance_is_that_of_the_error():
    tone, ratios = np.sin(2 * np.pi * 300 * SECONDS), []
    for seed in range(20):
        samples = tone + np.random.default_rng(seed).normal(size=len(tone))
        line = find_lines(samples, RATE)[0]
        ratios.append(np.mean((sum_of_lines([line], samples, RATE) - tone) ** 2) / line.variance)
    assert 0.5 < np.mean(ratios) < 2.5


def test_noise_speech_and_a_dying_note_have_no_steady_line():
    dying = np.sin(2 * np.pi * 300 * SECONDS) * np.exp(-SECONDS)
    for samples in (
        np.random.default_rng(0).normal(size=4 * RATE),
        example("audiobook").samples,
        dying,
        0 * dying,
    ):
        assert not [
            line for line in find_lines(samples, RATE) if line.steady and line.power > 1e-3 * samples.var()
        ]


@pytest.mark.parametrize("model", [Hum(300, drift=0), edited(Hum(300, time_constant_s=0.5), "knots", moved)])
def test_the_closed_form_is_the_programs_posterior(x64, model):
    """Under the posterior the density's slope has a mean of zero, and its product with the value a mean of −1."""
    clip = Clip(np.sin(2 * np.pi * 300 * SECONDS) + np.random.default_rng(0).normal(size=len(SECONDS)), RATE)
    posterior = fit(model, clip, chains=1, draws=4000)
    draws = {site: posterior.draws[site][0] for site in posterior.program.names("latent")}
    slopes = jax.jit(jax.vmap(jax.grad(lambda values: log_density(model, (clip,), {}, values)[0])))(draws)
    for site, slope in slopes.items():
        for zero in (slope, 1 + slope * (draws[site] - draws[site].mean(axis=0))):
            assert np.max(np.abs(zero.mean(axis=0)) / zero.std(axis=0)) < 4.5 / 4000**0.5
