import json
import pickle

import numpy as np
import pandas as pd
import pytest
from audiobayes.audio import Clip, InputError, example, load, read_gaps, resample, save
from audiobayes.cli import main, parser
from audiobayes.evaluation import coverage, snr
from audiobayes.evaluation.measures import damage
from audiobayes.evaluation.papers import trials
from audiobayes.inference.kernels.autoregression import search
from audiobayes.tasks import inpaint, repair
from audiobayes.tasks.damage import repairing
from audiobayes.tasks.damage.ceilings import find_ceilings
from audiobayes.tasks.damage.overflow import unwrapped
from audiobayes.tasks.damage.overload import Overload, _precision_bands
from audiobayes.tasks.damage.saturation import desaturated
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

RATE = 16000
SPEECH = example("speech").cut(0.2, 1.4)
CLICKED = trials.add_clicks(SPEECH, 8, 10, "noise", np.random.default_rng(0))
SECONDS = np.arange(RATE // 2) / RATE


def as_integers(samples, bits=16):
    return np.round(samples * 2 ** (bits - 1)) / 2 ** (bits - 1)


def test_clicks_go_and_every_other_sample_stays():
    found = pickle.loads(pickle.dumps(repair(CLICKED)))
    touched, draws = found.sd > 0, found.draws(40)
    assert {one.kind for one in found.faults} == {"click"}
    assert snr(SPEECH, found) > snr(SPEECH, CLICKED) + 15
    assert touched.mean() < 0.01
    assert np.all(np.vstack([found.mean, draws])[:, ~touched] == CLICKED.samples[~touched])
    assert coverage(SPEECH, found, where=touched) > 0.75
    assert np.std((draws - found.mean)[:, touched] / found.sd[touched]) == pytest.approx(1, abs=0.15)


def test_smooth_thumps_are_found_where_no_single_error_is_large(monkeypatch):
    samples, starts = SPEECH.samples.copy(), range(3500, 12000, 1700)
    for start in starts:
        samples[start : start + 12] += 4 * SPEECH.samples.std() * np.sin(np.pi * (np.arange(12) + 0.5) / 12)

    def found():
        return np.count_nonzero(repair(Clip(samples, RATE)).sd[np.array(starts) + 6])

    with_bumps = found()
    monkeypatch.setattr(search, "_THUMP_SURPRISE", np.inf)
    assert with_bumps >= 4 > found()


@pytest.mark.parametrize("rate", [16000, 44100])
def test_clipping_at_two_levels_is_restored_beyond_them(rate):
    clean = resample(SPEECH.cut(0.2, 0.6), rate)
    low, high = np.quantile(clean.samples, [0.03, 0.93])
    cut, beyond = Clip(clean.samples.clip(low, high), rate), (clean.samples <= low) | (clean.samples >= high)
    found = repair(cut, find="clipping")
    assert np.array_equal(found.sd > 0, beyond)
    assert snr(clean, found) > snr(clean, cut) + 10
    assert np.all(np.abs(np.vstack([found.mean, found.draws(2)])) >= np.abs(cut.samples))


def test_dropouts_of_zeros_and_of_a_held_sample_are_found_in_their_channel():
    samples = np.stack([SPEECH.samples, SPEECH.samples, 0 * SPEECH.samples])
    samples[1, 4000:4080], samples[1, 9000:9040] = 0, samples[1, 8999]
    found = repair(Clip(samples, RATE), find=["dropout"])
    assert found.faults == ((0.25, 0.255, "dropout", 1), (0.5625, 0.565, "dropout", 1))
    assert snr(SPEECH, found.mean[1], found.sd[1] > 0) > 10
    assert np.array_equal(found.mean[::2], samples[::2])


UNDAMAGED = {
    "speech in silence": np.pad(SPEECH.samples, 4000),
    "quiet speech": as_integers(SPEECH.samples / 100),
    "speech in 8 bits": as_integers(SPEECH.samples, 8),
    "a slow wave": as_integers(0.02 * np.sin(2 * np.pi * 20 * SECONDS)),
    "a tone": as_integers(0.9 * np.sin(2 * np.pi * 1000 * SECONDS)),
    "notes that fade to nothing": np.tile(np.pad(np.hanning(1600) * np.sin(np.arange(1600)), (0, 400)), 4),
    "drum beats": np.tile(np.exp(-SECONDS[:2000] * 60), 4) * np.random.default_rng(1).normal(0, 0.2, 8000),
    "a few samples": np.array([0.1, -0.2, 0.3]),
    "silence": np.zeros(2000),
}


@pytest.mark.parametrize("name", UNDAMAGED)
def test_undamaged_sound_is_left_alone(name):
    found = repair(Clip(UNDAMAGED[name], RATE))
    assert np.mean(found.mean != UNDAMAGED[name]) < 0.001
    assert {one.kind for one in found.faults} <= {"click"}


def test_a_square_wave_is_neither_clipped_nor_holed():
    square = np.where(np.arange(4000) % 80 < 40, 0.5, -0.5)
    assert not repair(Clip(square, RATE)).faults


@given(st.integers(0, 1000), st.floats(0.6, 0.99), st.sampled_from([12, 16, 24]))
@settings(max_examples=20, deadline=None, derandomize=True)
def test_ceilings_are_found_only_where_they_were_made(seed, share, bits):
    samples = as_integers(np.roll(SPEECH.samples, 17 * seed), bits)
    assert not find_ceilings(samples, RATE).sides.any()
    assert desaturated(samples, RATE) is None
    level = np.quantile(np.abs(samples), share, method="nearest")
    found = find_ceilings(samples.clip(-level, level), RATE)
    assert np.array_equal(found.sides, np.sign(samples) * (np.abs(samples) >= level))


@pytest.mark.parametrize("hz", [50, 997, 1000])
@pytest.mark.parametrize("limits", [(-0.6, 0.6), (-1, 0.6), (-0.4, 0.4)])
def test_a_clipped_test_tone_is_found(hz, limits):
    tone, (low, high) = as_integers(0.9 * np.sin(2 * np.pi * hz * SECONDS)), as_integers(np.array(limits))
    found = find_ceilings(tone.clip(low, high), RATE)
    assert np.array_equal(found.sides, 1 * (tone >= high) - (tone <= low))


@given(st.integers(0, 1000), st.floats(1.1, 2.2), st.sampled_from([1.0, 0.3]))
@settings(max_examples=15, deadline=None, derandomize=True)
def test_overflow_is_undone_even_if_the_file_was_then_turned_down(seed, peak, gain):
    samples = np.roll(peak * SPEECH.samples / np.abs(SPEECH.samples).max(), seed)
    assert np.array_equal(unwrapped(samples, RATE), samples)
    # With a gain, the range is known only as nearly as samples come to its ends.
    assert (
        np.abs(unwrapped(gain * ((samples + 1) % 2 - 1), RATE) - gain * samples).max()
        < (1 - gain) / 10 + 1e-9
    )


@given(st.sampled_from([1.0, 2.0, None, 8.0]), st.floats(0.3, 2))
@settings(max_examples=12, deadline=None, derandomize=True)
def test_an_overloads_curve_has_its_inverse_and_its_slope(knee, level):
    curve, sound = Overload(knee, level, 1e-9), np.linspace(-1.5, 1.5, 30) * level
    bent, slope = curve.bent(sound)
    np.testing.assert_allclose(curve.straightened(bent), sound, atol=1e-8)
    np.testing.assert_allclose((curve.bent(sound + 1e-7)[0] - bent) / 1e-7, slope, atol=1e-5)


def test_the_bands_of_an_overloads_prior_are_those_of_the_dense_precision():
    whiteners = np.random.default_rng(0).normal(size=(2, 17))
    rows = [np.array([np.pad(one, (at, 23 - at)) for at in range(24)]) for one in whiteners]
    dense = block_diag(*(one.T @ one for one in rows))
    for lag, band in enumerate(_precision_bands(whiteners, 40)):
        np.testing.assert_allclose(band, np.pad(np.diag(dense, -lag), (0, lag)), atol=1e-12)


TAKE = SPEECH.cut(0.1, 0.8)


def test_clipping_is_found_beside_an_overflow():
    clean, wrapped = damage.overloaded(TAKE, "overflow", None)
    found = repair(Clip(np.append(wrapped.samples, clean.samples.clip(-0.9, 0.9)), RATE), find="clipping")
    first, second = np.split(found.mean, 2)
    np.testing.assert_allclose(first, clean.samples, atol=1e-3)
    assert snr(clean, Clip(second, RATE)) > snr(clean, Clip(clean.samples.clip(-0.9, 0.9), RATE)) + 5


def test_the_draws_of_an_overflow_are_unwrapped_too():
    clean, wrapped = damage.overloaded(TAKE, "overflow", None)
    np.testing.assert_allclose(repair(wrapped, find="clipping").draws(1)[0], clean.samples, atol=1e-3)


def gain_and_coverage(clean, damaged):
    found = repair(damaged)
    return snr(clean, found) - snr(clean, damaged), coverage(clean, found, where=found.sd > 0)


@pytest.fixture(scope="module")
def plain_gain():
    return gain_and_coverage(*damage.overloaded(TAKE, "plain", None))[0]


@pytest.mark.parametrize("how", [how for how in damage.CLIPPINGS[1:] if how != "two levels"])
@pytest.mark.slow
def test_clipping_is_found_however_the_file_was_treated(plain_gain, how):
    gain, covered = gain_and_coverage(*damage.overloaded(TAKE, how, np.random.default_rng(0)))
    assert gain > (4 if "kbit" in how or "resampled" in how else plain_gain - 2)
    assert covered > 0.7


@pytest.mark.slow
def test_takes_that_clip_at_two_levels_are_restored_as_well_together_as_apart():
    clean, cut = damage.overloaded(TAKE, "two levels", None)
    apart = np.concatenate([repair(Clip(half, RATE)).mean for half in np.split(cut.samples, 2)])
    assert snr(clean, repair(cut)) > snr(clean, apart) - 1 > snr(clean, cut) + 8


@pytest.mark.parametrize("how", damage.BUFFERS)
@pytest.mark.slow
def test_a_broken_buffer_is_filled_to_its_whole_extent(how):
    clean = resample(example("cello"), RATE).cut(0.3, 0.8)
    broken = damage.broken_buffers(clean, how, 2, np.random.default_rng(0))
    found, told = repair(broken), inpaint(Clip(broken.samples, RATE, broken.samples == clean.samples))
    assert [one.kind for one in found.faults] == ["dropout"] * 2
    assert snr(clean, found) > snr(clean, told) - 4


def test_the_tails_of_ticks_go_too():
    clean = example("piano").cut(0.1, 0.5)
    gain, covered = gain_and_coverage(clean, damage.ticks(clean, 20, 4, np.random.default_rng(0)))
    assert gain > 12
    assert covered > 0.75


def test_a_click_in_digital_silence_goes():
    samples = np.zeros(4000)
    samples[2000:2003] = [0.5, -0.3, 0.2]
    found = repair(Clip(np.append(samples, SPEECH.samples[:4000]), RATE))
    assert np.abs(found.mean[:3900]).max() < 1e-3


@pytest.mark.parametrize("band_limited", [True, False])
@pytest.mark.parametrize("wave", ["sawtooth", "square"])
def test_a_synthesisers_tune_is_sound(wave, band_limited):
    notes = [damage.synthesised(wave, hz, 0.25, RATE, band_limited).samples for hz in (55, 82.4, 146.8, 392)]
    tune = np.ravel(notes * np.exp(-3 * SECONDS[:4000]))
    assert snr(tune, repair(Clip(tune, RATE))) > 40


def test_pieces_find_what_the_whole_does(monkeypatch):
    whole = repair(CLICKED)
    monkeypatch.setattr(repairing, "_PIECE_SECONDS", 0.512)
    monkeypatch.setattr(repairing, "_MARGIN_SECONDS", 0.064)
    np.testing.assert_allclose(repair(CLICKED).mean, whole.mean, atol=1e-9)


def test_a_gap_that_is_too_long_is_named_by_its_time_in_the_whole_recording():
    with pytest.warns(UserWarning, match="at 38 s, last over 5 s"):
        repair(Clip(np.zeros(50_000), 1000).with_gaps([(38, 44)]))


def test_the_command_offers_every_kind():
    assert parser._FAULTS == repairing.KINDS


def test_an_unknown_kind_is_named():
    with pytest.raises(InputError, match="hiss"):
        repair(SPEECH, find=["hiss"])


def test_the_command_writes_labels_for_one_file_and_for_a_folder(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "takes").mkdir()
    save("takes/bad.wav", CLICKED)
    save("takes/good.wav", Clip(UNDAMAGED["a tone"], RATE))
    assert (
        main(
            ["repair", "takes/bad.wav", "-o", "out.wav", "--sd", "sd.wav", "--labels", "found.txt", "--json"]
        )
        == 0
    )
    record, before = json.loads(capsys.readouterr().out), load("takes/bad.wav")
    kept = before.with_gaps(read_gaps("found.txt")).mask
    assert np.array_equal(kept, load("sd.wav").samples == 0)
    assert np.array_equal(load("out.wav").samples[kept], before.samples[kept])
    assert record["samples_repaired"] == np.sum(~kept) > 0
    assert main(["repair", "takes", "-o", "mended", "--labels", "labels"]) == 0
    assert (tmp_path / "labels" / "bad.txt").read_text() == (tmp_path / "found.txt").read_text()
    assert (tmp_path / "labels" / "good.txt").read_text() == ""
    for taken in ("takes/bad.wav", "out.wav"):
        assert main(["repair", "takes/bad.wav", "-o", "out.wav", "--labels", taken]) == 2


@pytest.mark.slow
def test_reproduce_sets_our_rows_beside_published_ones(tmp_path, capsys):
    folder = tmp_path / "sqam"
    folder.mkdir()
    arguments = ["reproduce", "sqam", "--quick", "--data", str(tmp_path), "-o", str(tmp_path / "out")]
    assert main(arguments) == 2
    assert "published_inpainting.csv" in capsys.readouterr().err
    chord = sum(np.sin(2 * np.pi * hz * SECONDS) for hz in (262, 330, 392)) / 4
    save(folder / "chord.flac", Clip(chord + np.random.default_rng(0).normal(0, 1e-3, len(chord)), RATE))
    (folder / "published_inpainting.csv").write_text(
        "signal,gap_ms,gap,start,stop,Janssen\nchord,5,0,4000,4080,9\n"
    )
    (folder / "published_declipping.csv").write_text(
        "metric,method,signal,input_sdr_db,value\ndSDR_clipped,old,chord,10,4\n"
    )
    assert main(arguments) == 0
    gaps, clipping = (
        pd.read_csv(tmp_path / "out" / f"{name}.csv", index_col="method")["mean"]
        for name in ("gaps", "clipping")
    )
    assert (gaps["Janssen"], clipping["old"]) == (9, 4)
    assert gaps["audiobayes"] > 30
    assert clipping["audiobayes"] > 15


@pytest.mark.parametrize("ultrasound", [0, 1])
@pytest.mark.slow
def test_clicks_at_a_high_rate_are_mended_whatever_the_top_octaves_hold(ultrasound):
    generator, voice = np.random.default_rng(0), resample(SPEECH.cut(0.2, 0.6), 192_000)
    rest = generator.normal(size=len(voice)) / 300 + ultrasound * np.sin(2 * np.pi * 61_000 * voice.times)
    clean = Clip(voice.samples + voice.samples.std() * rest, voice.rate)
    clicks = generator.normal(0, 5 * voice.samples.std(), len(voice)) * (abs(voice.times % 0.1 - 0.05) < 3e-4)
    gain, covered = gain_and_coverage(clean, Clip(clean.samples + clicks, clean.rate))
    assert gain > 15
    assert covered > 0.7
