import json

import numpy as np
import pytest
import soundfile
from audiobayes.audio import Clip, example, load, save
from audiobayes.cli import main, specs
from audiobayes.evaluation import snr
from audiobayes.evaluation.papers import trials
from audiobayes.models import Dictionary

SPEECH = example("speech").cut(0.1, 1.0)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save("noisy.wav", trials.add_noise(SPEECH, 5, np.random.default_rng(0))[0])


def test_train_then_denoise(capsys):
    save("voices/a.flac", example("speech_male"))
    assert (
        main(
            ["train", "speech", "voices", "-o", "mine.nc", "--model", "is-tnmf:components=12", "--steps", "8"]
        )
        == 0
    )
    capsys.readouterr()
    assert (
        main(["denoise", "noisy.wav", "-o", "out.flac", "--sd", "sd.wav", "--params", "mine.nc", "--json"])
        == 0
    )
    assert json.loads(capsys.readouterr().out)["file"] == "out.flac"
    assert snr(SPEECH, load("out.flac")) > 9
    assert load("sd.wav").samples.min() > 0


def test_denoise_takes_a_kind_and_a_limit_and_tells_what_it_found(capsys):
    noisy = load("noisy.wav")
    assert (
        main(["denoise", "noisy.wav", "-o", "out.wav", "--kind", "music", "--limit-db", "3", "--json"]) == 0
    )
    record = json.loads(capsys.readouterr().out)
    assert (record["kinds"], record["hum_hz"]) == (["music"], [])
    assert 6 < snr(SPEECH, load("out.wav")) < snr(SPEECH, noisy) + 3.1


@pytest.mark.slow
def test_inpaint_stereo_with_nan_in_the_gap(tmp_path):
    stereo = Clip(np.stack([SPEECH.samples, -SPEECH.samples]), 16000)
    soundfile.write(
        "holed.wav", np.where(stereo.with_gaps([(0.35, 0.36)]).mask, stereo.samples, np.nan).T, 16000, "FLOAT"
    )
    (tmp_path / "labels.txt").write_text("0.35\t0.36\tclick\n")
    assert main(["inpaint", "holed.wav", "-o", "out.wav", "--gaps", "labels.txt", "--sd", "sd.wav"]) == 0
    missing = load("sd.wav").samples[0] > 0
    assert np.array_equal(load("out.wav").samples[:, ~missing], stereo.samples[:, ~missing])
    assert (missing.sum(), snr(stereo, load("out.wav"), missing) > 10) == (160, True)


@pytest.mark.parametrize("name", ["denoising", "inpainting"])
@pytest.mark.slow
def test_reproduce_quickly(name, capsys, tmp_path):
    assert main(["reproduce", name, "--quick", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    scores = {row["method"]: row["SNR"] for row in found["results"]}
    assert scores["audiobayes default"] > scores["input"] + 2
    assert found["claims"][0]["paper"] == {"denoising": 2.8, "inpainting": 4.2}[name]
    assert all((tmp_path / file).stat().st_size for file in found["files"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-o", "noisy.wav"], "also an input"),
        (["-o", "a.xyz"], ".wav"),
        (["-o", "a.wav", "--sd", "a.wav"], "two names"),
        (["-o", "a.wav", "--params", "noisy.wav"], "dictionary"),
        (["-o", "a.wav", "--noise-sd", "nan"], "finite"),
    ],
)
def test_bad_input_writes_nothing(arguments, message, capsys, tmp_path):
    assert main(["denoise", "noisy.wav", *arguments]) == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["noisy.wav"]


def test_tags_are_kept_and_the_depth_can_be_chosen():
    with soundfile.SoundFile("tagged.wav", "w", 16000, 1, "PCM_16") as sound:
        sound.title, sound.artist = "Take 2", "A choir"
        sound.write(load("noisy.wav").samples / 2)
    assert main(["denoise", "tagged.wav", "-o", "out.wav", "--bits", "16", "--sd", "sd.wav"]) == 0
    with soundfile.SoundFile("out.wav") as sound:
        assert (sound.title, sound.artist, sound.subtype) == ("Take 2", "A choir", "PCM_16")
    assert soundfile.info("sd.wav").subtype == "FLOAT"


def test_an_output_that_cannot_hold_the_result_is_refused_before_the_fit(monkeypatch, capsys):
    monkeypatch.setattr("audiobayes.cli.restoring.as_made", lambda *_, **__: pytest.fail("The fit began."))
    save("cd.wav", Clip(SPEECH.samples, 44100))
    assert main(["denoise", "cd.wav", "-o", "out.opus"]) == 2
    assert "44100 Hz" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["../d.nc", "../a..b@2,c.nc"])
def test_a_setting_may_name_any_file(name, tmp_path, monkeypatch):
    (tmp_path / "below").mkdir()
    monkeypatch.chdir(tmp_path / "below")
    Dictionary.speech().save(name)
    assert specs.parse(f"is-tnmf:dictionary={name}")[0].components == 128
    model, method = specs.parse(f"is-tnmf:dictionary={name},noise_db=-60..-10.5@svi")
    assert (model.components, model.noise_db, method) == (128, (-60, -10.5), "svi")
