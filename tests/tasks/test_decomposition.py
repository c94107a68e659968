import numpy as np
import pytest
import xarray as xr
from audiobayes.audio import Clip, InputError, example, load, resample, save
from audiobayes.cli import main
from audiobayes.evaluation import explore
from audiobayes.evaluation.measures import baselines
from audiobayes.evaluation.papers import deformation_checks, voices
from audiobayes.models import Deformation
from audiobayes.tasks import decompose

PITCH = np.linspace(150, 210, 16000)
GLIDE = voices.voice(PITCH, 60, np.random.default_rng(0), "a")


@pytest.fixture(scope="module")
def found():
    return decompose(GLIDE)


@pytest.mark.slow
def test_a_glide_is_traced_and_its_envelope_beats_liftering(found):
    path = found.trace(0.5, 6 * 180)
    assert len(path) > 20
    np.testing.assert_allclose(path[:, 1], 6 * (150 + 60 * path[:, 0]), atol=16)
    assert np.ptp(found.trace(0.5, 1090, "formants")[:, 1]) < 50
    truth = voices.envelope_db("a", found.frequencies)[:, None]
    ours, theirs = (
        (one - truth)[7:256, 2:-2].std(axis=0).mean()
        for one in (found.formants, baselines.liftered(found.level, 45))
    )
    assert ours < theirs / 1.5
    assert found.tracking[3:-3].mean() > 0.8


def test_holes_are_filled_far_better_than_by_lines():
    rows = {row[:2]: row[2] for row in deformation_checks.holes(None, np.random.default_rng(0))}
    assert (
        rows["error in holes in glides (dB)", "audiobayes default, one layer"]
        < rows["error in holes in glides (dB)", "linear"] / 2
    )
    assert (
        rows["error in holes in voiced speech (dB)", "audiobayes default, one layer"]
        < rows["error in holes in voiced speech (dB)", "linear"]
    )


@pytest.mark.slow
def test_the_command_keeps_rate_and_channels_and_fills_gaps(tmp_path):
    stereo = resample(Clip([GLIDE.samples, GLIDE.samples / 2], 16000), 44100)
    save(tmp_path / "in.wav", stereo)
    (tmp_path / "gaps.csv").write_text("0.7,0.72\n")
    arguments = [
        "decompose",
        tmp_path / "in.wav",
        "-o",
        tmp_path,
        "--select",
        0.3,
        840,
        "--gaps",
        tmp_path / "gaps.csv",
    ]
    assert main(list(map(str, arguments))) == 0
    with xr.open_dataset(tmp_path / "layers.nc", engine="h5netcdf") as layers:
        assert layers["shift"].sel(time=0.5, frequency=1800, method="nearest") == pytest.approx(9.6, abs=3)
        assert layers["level_sd"].sel(time=0.71, method="nearest").min() > 0
        np.testing.assert_allclose(layers["harmonics"] + layers["formants"], layers["level"], atol=1e-3)
    total = load(tmp_path / "chosen.wav").samples + load(tmp_path / "rest.wav").samples
    np.testing.assert_allclose(total[:, :30000], stereo.samples[:, :30000], atol=1e-6)


@pytest.mark.slow
def test_a_click_selects_the_voice_under_it():
    other = voices.voice(np.linspace(330, 240, 16000), 60, np.random.default_rng(1), "i")
    widget = explore(decompose(Clip(GLIDE.samples + other.samples, 16000)))
    widget.mode = "select"
    place = (widget._ax.transData - widget._ax.figure.transFigure).transform((0.5, 720))
    widget._received(None, dict(zip("xy", place, strict=True)), [])
    assert widget.points == [pytest.approx((0.5, 720))]
    widget.mode = "exclude"
    widget.click(0.5, 285)
    chosen = widget.selection.chosen.samples
    assert chosen @ GLIDE.samples > 3 * chosen @ other.samples > 0


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: decompose(Clip(np.zeros(8000), 16000)), "silent"),
        (lambda: decompose(GLIDE.cut(0, 0.02)), "At least"),
        (lambda: decompose(GLIDE, [(5, 6, 0, 100)]), "No bin lies"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


@pytest.mark.slow
def test_bad_points_are_named(found):
    with pytest.raises(InputError, match="outside"):
        found.trace(3, 100)
    with pytest.raises(InputError, match="at least one"):
        found.select([])


def test_the_limit_on_errors_round_holes_can_be_switched_off():
    clip, box = example("speech").cut(0.1, 0.6), [(0.3, 0.35, 500, 1400)]
    tuned, plain = (decompose(clip, box, model=Deformation(), corrections=one) for one in (True, False))
    assert 1 < plain.level_sd.sum() / tuned.level_sd.sum() < 2
