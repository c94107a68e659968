from itertools import product

import numpy as np
import pytest
from audiobayes.audio import Clip, InputError, example, load, resample
from audiobayes.evaluation import baselines, coverage, si_sdr, snr
from audiobayes.evaluation.measures.metrics import active
from audiobayes.evaluation.papers import trials
from audiobayes.inference import Posterior, Signal, fit
from audiobayes.models import ISTNMF, Dictionary
from audiobayes.tasks import denoise
from audiobayes.tasks.noise import kinds
from scipy.signal import butter, sosfilt, sosfiltfilt
from scipy.special import softmax

RATE = 16000
SPEECH = example("speech").cut(0.1, 1.9)
NOISY, SD = trials.add_noise(SPEECH, 5, np.random.default_rng(0))
SECONDS = np.arange(len(SPEECH)) / RATE
HISS = np.random.default_rng(1).normal(size=len(SPEECH))


def at(level_db, noise):
    return noise * SPEECH.samples.std() / noise.std() * 10 ** (-level_db / 20)


def note(hz):
    return sum(np.sin(2 * np.pi * hz * order * SECONDS + order**2) / order for order in range(1, 12))


@pytest.fixture(scope="module")
def plain():
    return denoise(NOISY)


def test_unknown_noise_costs_little_and_the_kind_is_told(plain):
    assert (plain.kinds, plain.hum_hz) == (("speech",), ())
    assert snr(SPEECH, plain) > snr(SPEECH, denoise(NOISY, noise_sd=SD, kind="speech")) - 0.4
    assert 0.85 < coverage(SPEECH, plain, where=active(SPEECH)) < 0.95


def test_the_most_probable_activations_do_not_take_the_noise_over(plain):
    assert snr(SPEECH, denoise(NOISY, method="map")) > snr(SPEECH, plain) - 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* by langevin")
def test_the_default_fit_of_inferred_noise_removes_what_denoise_does(plain):
    model = ISTNMF(dictionary=Dictionary.speech(), noise="inferred")
    assert snr(SPEECH, fit(model, NOISY, chains=2, warmup=30, draws=16).signal) > snr(SPEECH, plain) - 1


@pytest.mark.parametrize("faint", [0, 1 / 32768, SD / 10], ids=["zeros", "dither", "hiss"])
@pytest.mark.slow
def test_quiet_ends_are_no_evidence_about_the_noise(plain, faint):
    margin = faint * HISS[: RATE // 2]
    found = denoise(Clip(np.concatenate([margin, NOISY.samples + 0.0005, margin]), RATE))
    assert snr(SPEECH, found.mean[RATE // 2 : -RATE // 2]) > snr(SPEECH, plain) - 0.5


def test_clean_speech_is_left_alone():
    assert snr(SPEECH, denoise(SPEECH)) > 28


@pytest.mark.parametrize("hz", [41.2, 440.0])
@pytest.mark.slow
def test_a_held_note_is_kept_with_a_warning_and_wide_intervals(hz):
    held = Clip(0.1 * note(hz), RATE)
    with pytest.warns(UserWarning, match="could be noise"):
        found = denoise(held)
    assert found.kinds != ("speech",)
    assert snr(held, found) > 25
    assert coverage(np.zeros(len(held)), found) > 0.8


@pytest.mark.filterwarnings("ignore:Steady sound")
@pytest.mark.slow
def test_music_in_heavy_noise_is_treated_as_music():
    noisy, _ = trials.add_noise(resample(example("cello"), RATE), 0, np.random.default_rng(0))
    found = denoise(noisy)
    assert found.kinds == ("music",)
    np.testing.assert_array_equal(found.mean, denoise(noisy, kind="music").mean)


@pytest.mark.filterwarnings("ignore:Steady sound")
@pytest.mark.slow
def test_music_before_speech_is_kept():
    notes = [resample(example(name), RATE).samples for name in ("cello", "piano", "flute", "clarinet")]
    tune, voice = np.concatenate(notes), example("audiobook").samples
    tune *= voice.std() / tune.std()
    noisy, _ = trials.add_noise(Clip(np.append(tune, voice), RATE), 20, np.random.default_rng(0))
    found, told = denoise(noisy).mean, denoise(noisy, kind="speech").mean
    assert snr(tune[: 4 * RATE], found[: 4 * RATE]) > 22
    np.testing.assert_allclose(found[-3 * RATE :], told[-3 * RATE :], atol=1e-12)


def test_the_chain_of_kinds_is_its_enumerated_posterior():
    evidence = np.array([9.0, 12.0, 0.5, -0.3, -11.0, -14.0])
    paths = np.array(list(product((0, 1), repeat=6)))
    exact = softmax(paths @ evidence - kinds._CHANGE_NATS * np.abs(np.diff(paths)).sum(axis=1)) @ paths
    assert np.any((exact > 0.1) & (exact < 0.9))
    found = kinds.speech_probability(evidence + kinds._PRIOR_NATS)
    np.testing.assert_allclose(found, np.clip((exact - 0.1) / 0.8, 0, 1), atol=1e-9)


def test_kinds_that_disagree_widen_the_intervals_and_split_the_draws():
    one, other = (Signal.certain(np.full(800, value), RATE) for value in (1.0, 0.0))
    found = kinds.averaged(one, other, np.full(800, 0.3))
    np.testing.assert_allclose([found.mean, found.sd**2], [[0.3] * 800, [0.21] * 800])
    assert found.draws(2000).mean() == pytest.approx(0.3, abs=0.035)


def test_babble_widens_the_intervals():
    voices = [example(name).samples for name in ("speech_male", "audiobook")]
    babble = sum(np.roll(one, 9000 * turn)[: len(SPEECH)] / one.std() for one in voices for turn in range(4))
    among, over = (denoise(Clip(SPEECH.samples + at(5, noise), RATE)) for noise in (babble, HISS))
    assert np.mean(among.sd**2) > np.mean(over.sd**2)
    assert coverage(SPEECH, among, where=active(SPEECH)) > 0.8


@pytest.mark.slow
def test_rumble_goes_and_the_intervals_allow_for_the_recordings_own():
    low = butter(4, 40, fs=RATE, output="sos")
    clean = Clip(SPEECH.samples + at(22, sosfilt(low, HISS[::-1])), RATE)
    found = denoise(Clip(clean.samples + at(10, sosfilt(low, HISS)), RATE))
    assert snr(SPEECH, found) > 19
    assert coverage(clean, found) > 0.85


def test_a_passing_event_is_turned_down():
    burst = at(
        5, sosfilt(butter(2, 2000, fs=RATE, output="sos"), HISS) * np.exp(-(((SECONDS - 0.9) / 0.25) ** 2))
    )
    noisy = Clip(SPEECH.samples + burst + at(15, HISS[::-1]), RATE)
    assert snr(SPEECH, denoise(noisy, kind="speech")) > snr(SPEECH, noisy) + 5


def test_mains_hum_goes_with_or_without_a_sample():
    hum = at(5, note(60.02))
    noisy = Clip(SPEECH.samples + hum, RATE)
    alone, told = denoise(noisy), denoise(noisy, noise=Clip(hum[-RATE:], RATE))
    assert alone.hum_hz[:3] == (60, 120, 180)
    assert min(snr(SPEECH, told), snr(SPEECH, alone)) > 25


@pytest.mark.parametrize(("gain", "hiss"), [(0.1, 1), (1, 0)], ids=["a fade", "hum alone"])
@pytest.mark.slow
def test_a_sample_that_lacks_the_hiss_costs_little(gain, hiss):
    hum = at(5, note(60.02))
    noisy = Clip(SPEECH.samples + hum + at(10, HISS), RATE)
    sample = Clip(gain * (hum + hiss * at(10, HISS[::-1]))[-RATE:], RATE)
    assert snr(SPEECH, denoise(noisy, noise=sample)) > snr(SPEECH, denoise(noisy)) - 0.5


@pytest.mark.slow
def test_a_whine_goes_from_speech_and_from_music_only_if_sampled():
    whine = np.sin(2 * np.pi * 1234 * SECONDS)
    assert snr(SPEECH, denoise(Clip(SPEECH.samples + at(5, whine), RATE))) > 25
    tune = note(330) * np.abs(np.sin(5 * SECONDS))
    with pytest.warns(UserWarning, match="could be noise"):
        assert snr(tune + whine, denoise(Clip(tune + whine, RATE), kind="music")) > 20
    assert snr(tune, denoise(Clip(tune + whine, RATE), kind="music", noise=Clip(whine[:8000], RATE))) > 20


@pytest.mark.filterwarnings("ignore:Steady sound")
def test_a_limit_holds(plain):
    limited = denoise(NOISY, kind="speech", limit_db=6)
    quiet = ~active(SPEECH)
    assert 5 < -snr(limited.mean, limited.mean - NOISY.samples, quiet) < 6.03
    assert coverage(SPEECH, limited) > 0.85
    assert denoise(NOISY, limit_db=np.inf).mean[quiet].std() > plain.mean[quiet].std()
    traced, bare = (denoise(NOISY, kind="free", limit_db=limit).mean[quiet] for limit in (None, np.inf))
    assert bare.std() < traced.std()


def test_the_stereo_image_holds_still():
    clean = np.outer([1, 0.4], SPEECH.samples)
    noisy = clean + SD * np.stack([HISS, HISS[::-1]])
    found = denoise(Clip(noisy, RATE), kind="speech")
    left, right = np.sum(found.mean * clean, axis=1) / np.sum(clean**2, axis=1)
    assert right / left == pytest.approx(1, abs=0.02)
    for truth, mean, sd in zip(clean, found.mean, found.sd, strict=True):
        assert 0.85 < np.mean(np.abs(truth - mean) < 1.645 * sd) < 0.97


@pytest.mark.slow
def test_intervals_hold_in_the_telephone_band():
    band = butter(6, [300, 3400], "bandpass", fs=8000, output="sos")
    clean = Clip(sosfiltfilt(band, resample(SPEECH, 8000).samples), 8000)
    noisy, _ = trials.add_noise(clean, 5, np.random.default_rng(0), Clip(sosfiltfilt(band, HISS), 8000))
    assert 0.82 < coverage(clean, denoise(noisy, kind="speech"), where=active(clean)) < 0.96


@pytest.mark.filterwarnings("ignore:.* by langevin")
@pytest.mark.slow
def test_a_fit_of_inferred_noise_is_saved_whole(noisy, clean, tmp_path):
    (posterior,) = denoise(noisy, kind="speech", keep_posteriors=True).posteriors
    posterior.save(tmp_path / "fit.nc")
    again = Posterior.load(tmp_path / "fit.nc")
    assert again.model == ISTNMF(dictionary=Dictionary.speech(), noise="inferred")
    assert {"noise_unrest", "event_shapes", "colour"} <= set(again.estimate)
    assert snr(clean, again.signal) > snr(clean, noisy) + 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "birds"}, "speech, music, free"),
        ({"kind": "music", "model": ISTNMF(4)}, "not both"),
        ({"limit_db": -6}, "above 0"),
        ({"limit_db": np.nan}, "limit_db"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        denoise(NOISY, **arguments)


def test_inferred_noise_needs_a_dictionary():
    with pytest.raises(InputError, match="needs a dictionary"):
        ISTNMF(4, noise="inferred")


def test_real_noise_goes_and_real_music_stays(corpus):
    leads = []
    for path in sorted((corpus / "voicebank" / "tune" / "clean").glob("*.flac"))[:4]:
        clean, noisy = load(path), load(path.parents[1] / "noisy" / path.name)
        leads.append(si_sdr(clean, denoise(noisy)) - si_sdr(clean, baselines.tracking_log_mmse(noisy)))
    assert np.mean(leads) > 1
    guitar = load(corpus / "music" / "guitar_muldjord.flac").cut(0, 2)
    assert snr(guitar, denoise(guitar)) > 20
