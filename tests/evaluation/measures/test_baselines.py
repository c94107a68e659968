from functools import partial

import numpy as np
import pandas as pd
import pytest
from audiobayes.audio import HRTF, Clip, example
from audiobayes.evaluation import log_spectrogram_snr, pesq, si_sdr, snr, stoi
from audiobayes.evaluation.measures import baselines
from audiobayes.evaluation.papers import claims, trials

SPEECH = example("speech")
NOISY, SD = trials.add_noise(SPEECH, 5, np.random.default_rng(0))


@pytest.mark.parametrize("name", ["spectral_subtraction", "wiener", "log_mmse", "block_thresholding"])
def test_each_denoiser_gains_and_treats_channels_apart(name):
    method = getattr(baselines, name)
    mono = method(NOISY, SD)
    assert snr(SPEECH, mono) > 13
    np.testing.assert_allclose(
        method(Clip(np.stack([NOISY.samples, SPEECH.samples]), 16000), SD).samples[0], mono.samples
    )


def test_janssen_restores_sinusoids():
    tones = Clip(np.sin(0.2 * np.arange(3000)) + np.cos(0.53 * np.arange(3000)), 16000)
    holed = tones.with_gaps([(0.08, 0.085), (0.14, 0.142)])
    assert snr(tones, baselines.janssen(holed), ~holed.mask) > 30


@pytest.mark.parametrize("measure", [pesq, stoi, log_spectrogram_snr])
def test_measures_prefer_less_noise_and_give_nan_for_silence(measure):
    assert measure(SPEECH, (SPEECH.samples + NOISY.samples) / 2) > measure(SPEECH, NOISY)
    assert np.isnan(measure(Clip(np.zeros(len(NOISY)), 16000), NOISY))


@pytest.mark.parametrize(
    ("lead", "verdict"), [(4.2, "holds"), (1.0, "holds, but smaller"), (0.0, "not shown"), (-1.0, "reversed")]
)
def test_verdicts(lead, verdict):
    rows = [
        {"speaker": speaker, "method": method}
        | dict.fromkeys(claims.MEASURES, (lead + 0.1 * speaker) * (method == "GTF-tNMF"))
        for speaker in (-1, 0, 1)
        for method in ("GTF", "GTF, unadapted", "GTF-tNMF", "GTF-tNMF, unadapted")
    ]
    assert claims.judge("inpainting", pd.DataFrame(rows)).verdict[0] == verdict


@pytest.mark.parametrize("kind", [np.int16, np.int32, np.uint8])
def test_integer_arrays_are_scaled_by_their_type(kind):
    clean, full = np.tile([0.625, -0.625], 50), 2 ** (8 * np.dtype(kind).itemsize - 1)
    truth, guess = (((one + (kind == np.uint8)) * full).astype(kind) for one in (clean, 0.9 * clean))
    assert snr(truth, guess) == snr(clean, guess) == pytest.approx(20)


@pytest.mark.slow
def test_pesq_of_minutes_is_scored_in_pieces():
    clean, noisy = (Clip(np.pad(np.tile(one.samples, 50), (0, 400_000)), 16000) for one in (SPEECH, NOISY))
    assert clean.duration > 175
    assert pesq(clean, noisy) == pytest.approx(pesq(SPEECH, NOISY), abs=0.1)


@pytest.mark.parametrize(("seconds", "silence"), [(0.01, 0), (0.3, 0), (0.2, 16000)])
def test_stoi_of_too_little_sound_is_nan(seconds, silence):
    clip = Clip(np.pad(SPEECH.cut(0.5, 0.5 + seconds).samples, silence), 16000)
    assert np.isnan(stoi(clip, clip))


def test_the_tracker_follows_noise_of_unknown_level():
    assert snr(SPEECH, baselines.tracking_log_mmse(NOISY)) > snr(SPEECH, baselines.log_mmse(NOISY, SD)) - 2
    rising = np.random.default_rng(0).normal(size=80000) * np.geomspace(1, 4, 80000)
    assert baselines.tracking_log_mmse(Clip(rising, 16000)).samples[-8000:].std() < 1.2


def test_the_high_pass_takes_out_rumble_and_shifts_nothing():
    low, high = np.sin(2 * np.pi * np.outer([20, 300], np.arange(16000) / 16000))
    assert snr(high[2000:-2000], baselines.high_pass(Clip(low + high, 16000)).samples[2000:-2000]) > 50


def test_si_sdr_ignores_level_and_offset():
    assert si_sdr(SPEECH, 7 * NOISY.samples + 1) == pytest.approx(5, abs=0.1)
    assert np.isnan(si_sdr(np.ones(9), np.arange(9.0)))


@pytest.mark.parametrize("method", [partial(baselines.cacgmm, window_ms=32), baselines.messl])
def test_clusterings_separate_two_noises_at_a_head_that_take_turns(method):
    noises = np.random.default_rng(0).normal(size=(2, 32_000))
    turns = np.repeat(np.random.default_rng(1).random(20) < 0.5, 1600)
    talkers = noises * np.where([turns, ~turns], 1, 0.03)
    images = [HRTF.kemar().place(Clip(one, 16000), at, 0) for one, at in zip(talkers, (-40, 30), strict=True)]
    parts = method(Clip(images[0].samples + images[1].samples, 16000), 2)
    assert min(max(snr(image, part) for part in parts) for image in images) > 10  # the mixture has 0 dB
