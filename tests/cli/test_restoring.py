import json

import numpy as np
import pytest
import soundfile
from audiobayes.audio import Clip, example, load, save
from audiobayes.cli import main
from audiobayes.evaluation import snr
from audiobayes.evaluation.papers import trials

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
