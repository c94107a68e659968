import json

import numpy as np
import numpyro.distributions as dist
import pytest
import small
import xarray as xr
from audiobayes.audio import Clip, InputError, example, load, save
from audiobayes.cli import main
from audiobayes.evaluation import coverage, sdr, sir, snr
from audiobayes.evaluation.papers.mixtures import mixtures
from audiobayes.inference import fit
from audiobayes.models import LocalGaussian
from audiobayes.tasks import pieces, separate, separation
from edits import edited
from hypothesis import given
from hypothesis import strategies as st

PANNED, ROOM = mixtures(None, 1, 2.0, 0)


def panned(sources, degrees):
    return Clip(np.stack([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))]) @ sources, 16000)


VOICES = np.array([example(name).cut(0.5, 1.5).samples for name in ("speech", "speech_male")])


@pytest.mark.slow
def test_a_source_in_antiphase_is_one_source():
    voices = VOICES - VOICES.mean(axis=1, keepdims=True)
    found = separate(panned(voices, [-45, 45]), sources=2)
    np.testing.assert_allclose(found.pan, [-45, 45], atol=0.1)
    assert min(snr(one, own) for one, own in zip(voices, found.signals, strict=True)) > 50


@pytest.mark.slow
def test_the_angles_of_panned_music_with_drums_are_not_pulled_together(corpus):
    found = separate(load(corpus / "sisec" / "dev1_wdrums_inst_mix.flac"), sources=3)
    np.testing.assert_allclose(found.pan, [37.5, 50, 70], atol=0.7)


@pytest.mark.slow
def test_intervals_allow_for_a_drums_own_offset_and_not_for_the_recorders():
    seconds = np.arange(4000) / 16000
    sources = np.stack([VOICES[0], np.tile(np.sin(400 * seconds) * np.exp(-60 * seconds), 4)])
    found = separate(panned(sources, [20, 70]), pan=[20, 70])
    assert coverage(sources[1], found.signals[1]) > 0.85
    assert (
        separate(Clip(panned(VOICES, [20, 70]).samples + 0.1, 16000), pan=[20, 70]).signals[0].sd.max() < 0.01
    )


@pytest.mark.slow
def test_the_command_finds_the_angles_and_beats_maximum_likelihood(tmp_path, capsys):
    save(tmp_path / "mix.wav", Clip(PANNED.clip.samples + 0.1, 16000))
    arguments = [
        "separate",
        tmp_path / "mix.wav",
        "-o",
        tmp_path,
        "--sources",
        3,
        "--sd",
        tmp_path / "sd.wav",
        "--json",
    ]
    assert main(list(map(str, arguments))) == 0
    record = json.loads(capsys.readouterr().out)
    rows = record["sources"]
    assert (record["mixing"], set(record["scores"])) == ("panned", {"panned", "full rank"})
    np.testing.assert_allclose([row["pan"] for row in rows], PANNED.mixing["pan"], atol=0.5)
    assert all(0 < row["pan_sd"] < 1 for row in rows)
    images = np.array([load(row["file"]).samples for row in rows])
    assert snr(PANNED.clip, images.sum(axis=0)) > 40
    paper = separate(PANNED.clip, model=LocalGaussian.preset("paper"), **PANNED.mixing)
    assert sdr(PANNED.images, images).mean() > sdr(PANNED.images, paper.images).mean() + 1
    assert load(tmp_path / "sd.wav").samples.shape == (6, len(PANNED.clip))
    with xr.open_dataset(tmp_path / "mfcc.nc", engine="h5netcdf") as features:
        assert features["variance"].shape[:2] == (3, 20)
        assert features["variance"].min() > 0


def test_filters_with_a_long_delay_give_the_dry_sources_at_their_own_time():
    late = Clip(np.pad(ROOM.clip.samples, ((0, 0), (700, 0)))[:, :-700], 16000)
    found = separate(
        late, filters=[Clip(3 * np.pad(one, ((0, 0), (700, 0))), 16000) for one in ROOM.mixing["filters"]]
    )
    assert np.mean([snr(truth / 3, one) for truth, one in zip(ROOM.sources, found.signals, strict=True)]) > 5
    assert (
        0.75
        < np.mean([coverage(truth / 3, one) for truth, one in zip(ROOM.sources, found.signals, strict=True)])
        < 0.97
    )
    draws = found.signals[0].draws(4)
    assert np.std(draws - found.signals[0].mean) == pytest.approx(
        np.sqrt(np.mean(found.signals[0].sd ** 2)), rel=0.25
    )


@pytest.mark.slow
def test_pieces_keep_the_sources_in_place_across_digital_silence(monkeypatch):
    monkeypatch.setattr(separation, "_PIECE_SAMPLES", 32000)
    monkeypatch.setattr(separation, "_OVERLAP_SECONDS", 0.1)
    truth = np.concatenate([PANNED.images, np.zeros((3, 2, 58000)), 1e-3 * PANNED.images[..., ::-1]], axis=2)
    found = separate(Clip(truth.sum(axis=0), 16000), **PANNED.mixing)
    for part in (slice(0, 32000), slice(-32000, None)):
        assert (
            min(
                snr(one[:, part], image.mean[:, part]) for one, image in zip(truth, found.images, strict=True)
            )
            > 5
        )
    assert np.isfinite(found.mfcc.mean[..., :60]).all()
    assert np.isfinite(found.mfcc.mean[..., -60:]).all()


@given(st.integers(1, 5000), st.integers(0, 100), st.integers(1, 30))
def test_the_weights_of_spans_add_up_to_one(length, overlap, multiple):
    total = np.zeros(length)
    for span in pieces.spans(length, 500, overlap, multiple):
        total[span.start : span.end] += span.weight
        assert span.end - span.start <= 500 + multiple
    np.testing.assert_allclose(total, 1)


@pytest.mark.parametrize(
    ("clip", "options", "cause"),
    [
        (PANNED.clip.mono(), {"sources": 2}, "is mono"),
        (Clip([PANNED.sources[0]] * 2, 16000), {"sources": 2}, "in effect mono"),
        (PANNED.clip, {"pan": (20, 50, 20)}, "Sources 1 and 3 have the same pan"),
        (PANNED.clip, {"filters": [Clip(one, 44100) for one in ROOM.mixing["filters"]]}, "44100 Hz"),
        (PANNED.clip, {"filters": [Clip(one[0], 16000) for one in ROOM.mixing["filters"]]}, "1 channel,"),
        (PANNED.clip, {"filters": ROOM.mixing["filters"][[0, 0]]}, "are the same"),
        (PANNED.clip, {"pan": (0, 90), "sources": 3}, "2 sources, not 3"),
        (PANNED.clip, {}, "Say what is known"),
        (Clip(np.ones((2, 999)), 16000), {"sources": 2}, "silent"),
    ],
)
def test_bad_input_names_its_cause(clip, options, cause):
    with pytest.raises(InputError, match=cause):
        separate(clip, **options)


def test_a_silent_or_single_reference_gives_nan():
    sources = PANNED.sources * [[1], [1], [0]]
    estimates = sources + 0.1 * sources[[1, 0, 0]]
    np.testing.assert_allclose(sir(sources, estimates), [20, 20, np.nan], atol=0.5)
    np.testing.assert_allclose(sdr(sources, estimates), [20, 20, np.nan], atol=0.5)
    assert np.isnan(sir(sources[:1], estimates[:1])).all()


def test_a_clip_of_exactly_an_excerpts_length_is_its_own_excerpt():
    clip = Clip(np.random.default_rng(0).normal(size=(2, 160_000)), 16000)
    assert pieces.excerpt(clip, 10.0) is clip


@pytest.mark.filterwarnings("ignore:.* by svi")
@pytest.mark.slow
def test_corrections_belong_to_the_task_and_an_edited_program_gets_a_method_that_can_fit_it():
    clip, model = small.STEREO, LocalGaussian(pan=(10, 45, 80), variances="independent")
    tuned, plain = (separate(clip, model=model, corrections=one).signals[0] for one in (True, False))
    fitted = fit(model, pieces.padded(clip), "em").sources.signals[0]
    np.testing.assert_allclose(plain.sd, fitted.sd[: len(clip)])
    offset = tuned.sd**2 - 0.75 * plain.sd**2
    np.testing.assert_allclose(offset, abs(offset[0]))
    hushed = edited(
        model, "variance", lambda _: dist.LogNormal(np.array([-30.0, 0.0, 0.0])[:, None, None], 0.1)
    )
    assert np.abs(separate(clip, model=hushed).signals[0].mean).max() < 0.01 * np.abs(plain.mean).max()
    with pytest.raises(InputError, match=r"the site 'variance' is LogNormal.* will work: nuts, svi"):
        separate(clip, model=hushed, method="em")
