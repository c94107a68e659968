import numpy as np
import numpyro.distributions as dist
import pytest
from audiobayes.audio import Clip, InputError, example, resample
from audiobayes.evaluation import coverage, snr
from audiobayes.evaluation.measures import baselines
from audiobayes.models import AR, GTF, GTFTNMF, ISNMF, ISTNMF, LocalGTF
from audiobayes.tasks import inpaint
from edits import edited

SPEECH = example("speech")
GAPS = [(start, start + 0.012) for start in (0.45, 0.76, 1.41, 1.71, 2.2)]


@pytest.mark.slow
def test_the_default_beats_janssen_and_leaves_observed_samples_alone():
    holed, signal = SPEECH.with_gaps(GAPS), inpaint(SPEECH, GAPS)
    missing, draws = ~holed.mask, signal.draws(4)
    assert snr(SPEECH, signal, missing) > snr(SPEECH, baselines.janssen(holed), missing) + 0.5
    assert coverage(SPEECH, signal, where=missing) > 0.8
    assert np.all(np.vstack([signal.mean, draws])[:, holed.mask] == SPEECH.samples[holed.mask])
    assert np.array_equal(signal.sd > 0, missing)
    assert np.std((draws - signal.mean)[:, missing] / signal.sd[missing]) == pytest.approx(1, abs=0.25)


def test_a_chord_with_gaps_at_the_edges_close_together_and_in_silence():
    time = np.arange(6000) / 16000
    chord = sum(np.sin(2 * np.pi * hz * time) for hz in (262, 330, 392, 1047)) * (time < 0.2) / 5
    clip = Clip(chord + 1e-4 * np.random.default_rng(0).normal(size=6000) * (time < 0.2), 16000)
    signal = inpaint(clip, [(0, 0.005), (0.1, 0.102), (0.104, 0.11), (0.3, 0.31), (0.37, 0.375)])
    assert snr(clip, signal, signal.sd > 0) > 20
    assert not signal.mean[3200:].any()


@pytest.mark.parametrize("model", [AR(), GTF(8), ISNMF(4), ISTNMF(4), GTFTNMF(16, 3)], ids=repr)
@pytest.mark.slow
def test_any_model_of_the_family(model, clean):
    holed = clean.with_gaps([(0.06, 0.064)])
    signal = inpaint(holed, model=model)
    assert snr(clean, signal, ~holed.mask) > 5
    assert np.all(signal.draws(1)[0, holed.mask] == clean.samples[holed.mask])


def test_a_gap_outside_the_clip_is_named():
    with pytest.raises(InputError, match="from 450 s"):
        inpaint(SPEECH, [(450, 460)])


@pytest.mark.slow
def test_a_model_that_is_given_is_fitted_alone_and_hidden_stretches_scale_its_spread():
    tuned, plain = (inpaint(SPEECH, GAPS[:1], model=LocalGTF(6), corrections=one) for one in (True, False))
    factors = tuned.sd[plain.sd > 0] / plain.sd[plain.sd > 0]
    np.testing.assert_array_equal(tuned.mean, plain.mean)
    np.testing.assert_allclose(factors, factors[0])
    assert factors[0] != pytest.approx(1)


def test_a_steady_cluster_of_notes_gets_the_long_context_that_resolves_it():
    time, generator = np.arange(44100) / 44100, np.random.default_rng(0)
    cluster = sum(np.sin(2 * np.pi * hz * time + hz) for hz in np.geomspace(200, 900, 24)) / 24
    clip, gap = Clip(cluster + generator.normal(0, 1e-3, len(time)), 44100), [(0.5, 0.52)]
    signal, missing = inpaint(clip, gap), ~clip.with_gaps(gap).mask
    assert snr(clip, signal, missing) > max(
        25, snr(clip, baselines.janssen(clip.with_gaps(gap)), missing) + 10
    )
    assert coverage(clip, signal, where=missing) > 0.8


@pytest.mark.filterwarnings("ignore:.* by (langevin|map)")
@pytest.mark.slow
def test_an_edited_prior_is_followed_and_the_posterior_kept(clean):
    holed, loud = (
        resample(clean, 4000).with_gaps([(0.06, 0.064)]),
        edited(LocalGTF(2), "noise", lambda _: dist.Normal(5, 0.01)),
    )
    signal, kept = (
        inpaint(holed, model=loud),
        inpaint(holed, model=loud, corrections=False, keep_posteriors=True),
    )
    (posterior,) = kept.posteriors
    assert posterior.estimate["noise"] == pytest.approx(5, abs=0.05)
    np.testing.assert_array_equal(posterior.signal.mean[~posterior.data.mask], kept.mean[~holed.mask])
    assert signal.sd[~holed.mask].min() > holed.samples.std() / 2
