import numpy as np
import pytest
from audiobayes.audio import example
from audiobayes.evaluation import snr
from audiobayes.evaluation.papers import trials
from audiobayes.inference import fit
from audiobayes.inference.core.program import Program
from audiobayes.inference.kernels.learned_speech import fits
from audiobayes.models import LearnedSpeech
from audiobayes.models.features.recording import Analysed
from audiobayes.models.trained import speech_network
from audiobayes.tasks import denoise
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import softmax

SPEECH = example("speech").cut(0.1, 1.1)
NOISY, SD = trials.add_noise(SPEECH, 5, np.random.default_rng(0))
MODEL = LearnedSpeech()


def test_the_posterior_of_a_bin_is_that_of_the_programs_density():
    context = MODEL.analyse(NOISY)
    program, found = Program(MODEL, Analysed.of(NOISY, context)), fits._posterior(context)
    place = np.unravel_index(np.abs(found - context.probability).max(axis=-1).argmax(), found.shape[:2])
    states = np.tile(found.argmax(axis=-1), (3, 1, 1))
    states[:, *place] = range(3)
    densities = [sum(program.site_densities({"state": one}).values()) for one in states]
    np.testing.assert_allclose(found[place], softmax(densities), atol=0.01)
    assert np.abs(found[place] - context.probability[place]).max() > 0.2


@given(st.integers(3, 300), st.integers(5, 186))
@settings(max_examples=10, deadline=None, derandomize=True)
def test_a_bins_prior_heeds_its_neighbours_and_not_itself(bin_, frame):
    power = np.random.default_rng(0).exponential(size=(385, 192))

    def variance(*changed):
        power[changed] *= 30
        chances, speech, noise = speech_network.prior(power, None, False)[0][:, bin_, frame]
        power[changed] /= 30
        return np.log(chances @ (speech + noise))

    power[bin_ - 1 : bin_ + 2, frame] = 0.3
    plain = variance(0, 0)
    assert abs(variance(bin_, frame) - plain) < 0.1
    assert variance([bin_ - 1, bin_ + 1], frame) > plain + 1


def test_fit_gives_what_denoise_does():
    posterior = fit(MODEL, NOISY, noise_sd=SD)
    assert snr(SPEECH, posterior.signal) == pytest.approx(
        snr(SPEECH, denoise(NOISY, noise_sd=SD, limit_db=np.inf)), abs=0.3
    )
