import numpy as np
import numpyro.distributions as dist
import pytest
from audiobayes.audio import Clip, InputError, example, resample
from audiobayes.evaluation import coverage, pesq, snr
from audiobayes.evaluation.measures import baselines
from audiobayes.evaluation.papers import trials
from audiobayes.models import GTF, GTFTNMF, ISNMF, ISTNMF, Dictionary, LocalGTF
from audiobayes.tasks import denoise, train_speech
from edits import Tilted, edited, moved
from scipy.signal import lfilter

SPEECH = example("speech").cut(0.1, 1.0)
NOISY, SD = trials.add_noise(SPEECH, 5, np.random.default_rng(0))


@pytest.mark.slow
def test_the_default_beats_log_mmse_over_several_pieces_with_honest_intervals():
    clean = example("audiobook")
    noisy, sd = trials.add_noise(clean, 5, np.random.default_rng(0))
    ours, classic = denoise(noisy, noise_sd=sd), baselines.log_mmse(noisy, sd)
    assert snr(clean, ours) > snr(clean, classic) + 0.8
    assert pesq(clean, ours) > pesq(clean, classic) + 0.25
    assert 0.85 < coverage(clean, ours) < 0.95
    assert np.sqrt(np.mean((ours.draws(2) - ours.mean) ** 2) / np.mean(ours.sd**2)) == pytest.approx(
        1, abs=0.15
    )


@pytest.mark.slow
def test_coloured_noise_is_inferred_or_taken_from_a_sample():
    rumble = lfilter([0.03], [1, -0.9], np.random.default_rng(0).normal(size=2 * len(SPEECH)))
    noisy = Clip(SPEECH.samples + rumble[: len(SPEECH)], 16000)
    for signal in (denoise(noisy), denoise(noisy, noise=Clip(rumble[len(SPEECH) :], 16000))):
        assert snr(SPEECH, signal) > snr(SPEECH, noisy) + 4


def test_level_and_offset_do_not_matter():
    plain, changed = denoise(NOISY), denoise(Clip(1e-3 * NOISY.samples + 0.1, 16000))
    assert snr(SPEECH, (changed.mean - 0.1) * 1e3) == pytest.approx(snr(SPEECH, plain), abs=0.2)


@pytest.mark.parametrize("rate", [8000, 44100])
def test_other_rates_and_a_dead_channel(rate):
    clean = resample(SPEECH, rate)
    noisy, sd = trials.add_noise(clean, 5, np.random.default_rng(0))
    signal = denoise(Clip(np.stack([noisy.samples, 0 * noisy.samples]), rate), noise_sd=sd)
    assert (signal.rate, signal.draws(1).shape) == (rate, (1, 2, len(clean)))
    assert snr(clean, signal.mean[0]) > 11
    assert not signal.mean[1].any()


def test_sound_above_the_dictionarys_band_is_kept():
    whistle = Clip(0.2 * np.sin(2 * np.pi * 12000 * np.arange(39000) / 44100), 44100)
    noisy, sd = trials.add_noise(whistle, 10, np.random.default_rng(0))
    assert snr(whistle, denoise(noisy, noise_sd=sd)) > 13


@pytest.mark.filterwarnings("ignore:Steady sound")
@pytest.mark.parametrize(
    "samples",
    [NOISY.samples[5000:5040], np.pad(NOISY.samples[4000:9000], 4000), np.pad([0.5], 4000)],
    ids=["tiny", "silence", "click"],
)
def test_awkward_clips_give_finite_results(samples):
    signal = denoise(Clip(samples, 16000))
    assert np.isfinite([signal.mean, signal.sd]).all()
    assert np.abs(signal.mean).max() < 2 * np.abs(samples).max()


@pytest.mark.parametrize("model", [GTF(6), ISNMF(4), GTFTNMF(12, 4)], ids=repr)
@pytest.mark.slow
def test_other_models_with_no_word_on_the_noise(model):
    assert snr(SPEECH, denoise(NOISY, model=model, method="map")) > 8


@pytest.mark.filterwarnings("ignore:.*short of a mode")
@pytest.mark.parametrize(
    ("model", "steps"), [(ISTNMF(12), 8), (ISNMF(8), None), (GTFTNMF(20, 8), 100)], ids=str
)
@pytest.mark.slow
def test_a_trained_dictionary_denoises_another_voice(model, steps):
    dictionary = train_speech([example("speech_male")], model, steps=steps)
    assert snr(SPEECH, denoise(NOISY, noise_sd=SD, model=type(model)(dictionary=dictionary))) > 9


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"noise_sd": -1}, "above 0"),
        ({"noise_sd": 0.1, "noise": NOISY}, "not both"),
        ({"noise": NOISY.cut(0, 0.01)}, "at least 0.1 s"),
        ({"noise": Clip(np.zeros(9000), 16000)}, "silence"),
        ({"method": "gibbs"}, "langevin, map"),
        ({"model": LocalGTF()}, "cannot denoise"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        denoise(NOISY, **arguments)


def test_bad_training_sets_are_named():
    with pytest.raises(InputError, match="at least 1 s"):
        train_speech([SPEECH])
    with pytest.raises(InputError, match="hush is silent"):
        train_speech([Clip(np.zeros(32000), 16000, name="hush")])


DEFAULT = ISTNMF(dictionary=Dictionary.speech())


@pytest.mark.filterwarnings("ignore:.* by langevin")
@pytest.mark.slow
def test_a_dictionary_runs_its_program_and_can_keep_the_posterior(clean, noisy):
    plain, kept = (
        denoise(noisy, noise_sd=0.15, model=DEFAULT, keep_posteriors=keep) for keep in (False, True)
    )
    (posterior,) = kept.posteriors
    assert (plain.posteriors, posterior.method, posterior.approximate) == ((), "langevin", True)
    np.testing.assert_array_equal(posterior.signal.mean, kept.mean)
    assert snr(clean, kept) == pytest.approx(snr(clean, plain), abs=0.3)
    np.testing.assert_array_equal(denoise(noisy, noise_sd=0.15, model=edited(DEFAULT)).mean, plain.mean)
    # A prior that forbids the activations to move, and a likelihood that says nothing
    for model in (
        edited(DEFAULT, "innovations", lambda _: dist.Normal(0, 1e-3)),
        edited(DEFAULT, "power", scale=1e-9),
    ):
        assert snr(clean, denoise(noisy, noise_sd=0.15, model=model)) < snr(clean, plain) - 3


def test_an_edit_that_a_task_cannot_follow_is_named():
    with pytest.raises(InputError, match="observes 'power' as Tilted"):
        denoise(NOISY, model=edited(DEFAULT, "power", Tilted))
    with pytest.raises(InputError, match=r"the site 'atom_db' .* will work: map"):
        train_speech([example("speech")], edited(ISTNMF(2), "atom_db", moved), "em")
    with pytest.raises(InputError, match="up to 33 s"):
        denoise(Clip(np.resize(NOISY.samples, 40 * 16000), 16000), keep_posteriors=True)


def test_gtf_on_a_clip_with_gaps_takes_the_kalman_mode():
    found = denoise(NOISY.cut(0.3, 0.5).with_gaps([(0.1, 0.105)]), model=GTF(3), keep_posteriors=True)
    assert found.posteriors[0].method == "kalman"


@pytest.mark.parametrize("told", ["nothing", "noise_sd", "noise"])
def test_at_a_high_rate_the_hiss_of_the_top_octaves_goes_and_a_bats_calls_stay(told):
    generator, voice = np.random.default_rng(0), resample(example("speech").cut(0.3, 1.1), 192_000)
    within, sd = voice.times % 0.1, voice.samples.std()
    calls = (
        3
        * sd
        * np.sin(np.pi * np.minimum(within / 0.01, 1))
        * np.sin(2 * np.pi * (7e4 - 1.5e6 * within) * within)
    )
    clean, (hiss, sample) = voice.samples + calls, generator.normal(0, sd / 2, (2, len(voice)))
    known = {"noise_sd": sd / 2, "noise": Clip(sample, voice.rate)}
    found = denoise(Clip(clean + hiss, voice.rate), **({told: known[told]} if told in known else {}))
    assert snr(clean, found) > snr(clean, clean + hiss) + 10
    assert found.mean @ calls / (calls @ calls) > 0.9
    assert 0.8 < np.mean(np.abs(found.mean - clean) < 1.645 * found.sd) < 0.99
    assert np.std(found.draws(2) - found.mean) == pytest.approx(np.sqrt(np.mean(found.sd**2)), rel=0.3)
