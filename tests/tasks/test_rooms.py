import json

import numpy as np
import pytest
from audiobayes.audio import Clip, InputError, load, save, stft
from audiobayes.cli import main
from audiobayes.evaluation import coverage, snr
from audiobayes.evaluation.papers.mixtures import mixtures
from audiobayes.inference import fit, mfcc
from audiobayes.inference.kernels.local_gaussian.room_start import find_delays
from audiobayes.models import LocalGaussian
from audiobayes.tasks import separate
from audiobayes.tasks.sources import mixing_choice
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import fftconvolve

RATE = 16000
PANNED, ROOM = mixtures(None, 1, 2.0, 0)


def images(delays_ms, echoes=0.0, decay_s=0.15, sources=PANNED.sources, microphones=2):
    """At microphones in a row, of equal gain, with echoes that agree between them at low frequencies."""
    generator, taps = np.random.default_rng(0), round(decay_s * RATE)
    turn = -2j * np.pi * np.fft.rfftfreq(taps, 1000 / RATE)
    direct = np.fft.irfft(np.exp(turn * (4 + np.outer(delays_ms, range(microphones))[..., None])), taps)
    arrivals = generator.uniform(-0.15, 0.15, (len(delays_ms), 8, 1, 1)) * np.arange(microphones)[:, None]
    tails = np.fft.rfft(generator.normal(size=(*arrivals.shape[:2], 1, taps)) * np.geomspace(1, 1e-3, taps))
    tails = np.fft.irfft(np.sum(tails * np.exp(turn * (6 + arrivals)), axis=1), taps)
    filters = direct + echoes * tails / np.linalg.norm(tails, axis=2, keepdims=True)
    return fftconvolve(filters, sources[: len(filters), None], axes=2)[..., : sources.shape[1]]


CLOSE = images([0.12, 0.0, -0.12], 0.3, sources=mixtures(None, 1, 5.0, 0)[0].sources)


@pytest.mark.slow
def test_the_command_counts_talkers_at_close_microphones_and_knows_a_room(tmp_path, capsys):
    save(tmp_path / "mix.wav", Clip(CLOSE.sum(axis=0) / 10, RATE))
    arguments = [
        tmp_path / "mix.wav",
        "-o",
        tmp_path,
        "--sources",
        "auto",
        "--sd",
        tmp_path / "sd.wav",
        "--json",
    ]
    assert main(["separate", *map(str, arguments)]) == 0
    record = json.loads(capsys.readouterr().out)
    assert (record["mixing"], len(record["sources"]), record["window_s"]) == ("full rank", 3, 0.128)
    assert record["scores"]["full rank"] > record["scores"]["panned"] + 0.2
    found = np.array([load(row["file"]).samples for row in record["sources"]]) * 10
    assert (
        np.mean([snr(truth, one) for truth, one in zip(CLOSE, found, strict=True)]) > 4
    )  # a third each gives 1.8
    sd = 10 * load(tmp_path / "sd.wav").samples.reshape(CLOSE.shape)
    assert 0.75 < np.mean(abs(found - CLOSE) < 1.645 * sd) < 0.98


@pytest.mark.parametrize("count", [2, 3])
def test_sources_are_counted_by_angle_or_by_delay_with_silence_round_them(count):
    for parts in (PANNED.images, CLOSE):
        samples = np.pad(parts[:count].sum(axis=0), ((0, 0), (RATE, RATE)))
        assert mixing_choice.count_sources(Clip(samples, RATE)) == count


@settings(max_examples=10)
@given(st.floats(-2.5, 2.0), st.floats(0.3, 0.5))
def test_a_loud_sources_delay_is_not_taken_twice(first, apart):
    parts = images([first, first + apart], sources=PANNED.sources * [[1], [0.4], [0]])
    found = 1000 * find_delays(Clip(parts.sum(axis=0), RATE), 2)
    np.testing.assert_allclose(found, [first, first + apart], atol=0.03)


@pytest.mark.slow
def test_long_echoes_get_the_longer_window_if_there_are_frames_enough(monkeypatch):
    clip = Clip(images([1.0], 1.0, 0.6)[0], RATE)
    assert mixing_choice.room_window(clip, 1, 0) == 0.128
    monkeypatch.setattr(mixing_choice, "_FEWEST_FRAMES", 10)
    assert mixing_choice.room_window(clip, 1, 0) == 0.256
    dry = Clip(images([-0.1, 0.0, 0.1], 0.1, 0.05).sum(axis=0), RATE)
    assert mixing_choice.room_window(dry, 3, 0) == 0.128


def test_angles_that_do_not_fit_are_refused_and_give_no_sources_louder_than_the_mixture():
    with pytest.raises(InputError, match="dB louder than the mixture"):
        separate(ROOM.clip, pan=(40, 45, 50))


@pytest.mark.parametrize("mix", [PANNED, ROOM], ids=["panned", "convolutive"])
@pytest.mark.slow
def test_mfcc_intervals_cover_once_shared_errors_are_allowed_for(mix):
    def covered(corrections):
        found = separate(mix.clip, corrections=corrections, **mix.mixing)
        size = round(found.window_s * RATE)
        truth = mfcc(stft(Clip(mix.sources, RATE), size, size // 2, "sine")).mean
        return np.mean(abs(found.mfcc.mean - truth) < 1.645 * found.mfcc.sd)

    assert covered(False) < 0.7 < 0.8 < covered(True) < 0.98


@pytest.mark.slow
def test_sensor_noise_is_inferred_and_silence_is_no_evidence_about_it():
    truth, sd = PANNED.images[:2], 0.2 * PANNED.images[:2].sum(axis=0).std()
    noisy = truth.sum(axis=0) + np.random.default_rng(0).normal(0, sd, truth.shape[1:])
    clip, pan = (
        Clip(np.pad(noisy - noisy.mean(axis=1, keepdims=True), ((0, 0), (0, RATE))), RATE),
        PANNED.mixing["pan"],
    )
    fixed, inferred = (
        fit(LocalGaussian(pan=pan[:2], noise=noise), clip, "em") for noise in ("fixed", "inferred")
    )
    data = inferred.model.analyse(clip)
    variance = inferred.estimate["noise_gain"] * data.noise[:, 0] * data.layout.level**2
    assert np.median(variance) == pytest.approx(sd**2, rel=0.4)
    padded = np.pad(truth[0], ((0, 0), (0, RATE)))
    assert snr(padded, inferred.sources.images[0]) > snr(padded, fixed.sources.images[0]) + 3
    assert coverage(padded, inferred.sources.images[0], where=padded != 0) > 0.75


@pytest.mark.slow
def test_intervals_and_draws_hold_on_a_short_clip_of_four_microphones():
    truth = images([0.12, 0.0, -0.12], 0.6, microphones=4) / 10
    found = separate(Clip(truth.sum(axis=0), RATE), sources=3).images
    nearest = [max(found, key=lambda one, source=source: snr(source, one.mean)) for source in truth]
    assert 0.8 < np.mean(list(map(coverage, truth, nearest))) < 0.98
    spread = np.sqrt(np.mean((found[0].draws(4) - found[0].mean) ** 2) / np.mean(found[0].sd ** 2))
    assert spread == pytest.approx(1, abs=0.15)
