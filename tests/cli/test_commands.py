import json
import subprocess
import sys

import numpy as np
import pytest
from audiobayes.audio import Clip, example, resample, save
from audiobayes.cli import main
from audiobayes.inference import Posterior


@pytest.fixture
def take(noisy, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save("take é.wav", resample(Clip(np.stack([noisy.samples] * 2), 16000), 44100))
    return "take é.wav"


def run(capsys, *arguments):
    assert main([*arguments, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.slow
def test_compare(take, capsys, tmp_path):
    rows = run(
        capsys,
        "compare",
        take,
        "--models",
        "gtf:bands=1@map",
        "gtf:bands=3",
        "--report",
        "r.html",
        "--chains",
        "2",
        "--draws",
        "200",
    )["models"]
    assert [(row["name"], row["method"]) for row in rows] == [
        ("gtf:bands=3", "nuts"),
        ("gtf:bands=1@map", "map"),
    ]
    assert rows[0]["r_hat_max"] < 1.05
    assert rows[1]["r_hat_max"] is None
    assert rows[0]["elpd"] > rows[1]["elpd"]
    assert min(rows[0]["se"], rows[0]["seconds"]) > 0
    assert (tmp_path / "r.html").exists()


@pytest.mark.slow
def test_compare_by_hidden_blocks_as_text(take, capsys):
    assert (
        main(
            [
                "compare",
                take,
                "--score",
                "blocks",
                "--method",
                "kalman",
                "--models",
                "gtf:bands=1",
                "gtf:bands=3",
            ]
        )
        == 0
    )
    assert "best at predicting hidden blocks" in capsys.readouterr().out


def test_fit(take, capsys, tmp_path):
    (tmp_path / "gaps.csv").write_text("start,end\n0.1,0.11\n")
    options = ["--model", "gtf:bands=2", "--method", "kalman", "--gaps", "gaps.csv", "--seed", "3"]
    found = run(capsys, "fit", take, "-o", "new/a.nc", *options)
    saved = Posterior.load("new/a.nc")
    assert (saved.seed, saved.data.rate, np.sum(~saved.data.mask)) == (3, 16000, 160)
    assert found["estimate"]["frequency_hz"] == saved.estimate["frequency_hz"].tolist()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "absent.wav", "-o", "a.nc"], "absent.wav"),
        (["fit", "take é.wav", "-o", "take é.wav"], "also an input"),
        (["fit", "take é.wav", "-o", "a.nc", "--method", "gibbs"], "nuts, svi, map, kalman"),
        (["fit", "take é.wav", "-o", "a.nc", "--start", "9"], "Cannot cut"),
        (["compare", "take é.wav", "--models", "hmm"], "gtf"),
        (["compare", "take é.wav", "--models", "gtf:band=3"], "bands"),
        (["compare", "take é.wav", "--models", "gtf:bands=x"], "valid integer"),
        (["compare", "take é.wav", "--score", "loo", "--repeats", "2"], "hides none"),
        (["compare", "take é.wav", "--repeats", "0"], "repeats"),
        (["compare", "take é.wav", "--models", "ar:order=8/x"], "valid integer"),
        (["compare", "take é.wav", "--report", "take é.wav"], "also an input"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(take, capsys, tmp_path, arguments, message):
    before = (tmp_path / take).read_bytes()
    assert main(arguments) == 2
    captured = capsys.readouterr()
    assert (captured.out, captured.err.count("\n")) == ("", 1)
    assert message in captured.err
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_help_does_not_import_jax(tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "audiobayes.cli", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert "compare" in done.stdout
    assert "jax" not in done.stderr


def test_compare_keeps_a_mixtures_channels(capsys, tmp_path):
    voices = np.array([example(name).cut(0.5, 2.5).samples for name in ("speech", "speech_male")])
    save(tmp_path / "mix.wav", Clip([[0.9, 0.3], [0.2, 0.8]] @ voices, 16000))
    names = [f"local-gaussian:sources={count},variances=independent@em" for count in (1, 2)]
    found = run(capsys, "compare", str(tmp_path / "mix.wav"), "--rate", "4000", "--models", *names)
    assert (found["score"], [row["name"] for row in found["models"]]) == ("blocks", names[::-1])
    assert found["models"][0]["weight"] > 0.9
    assert main(["compare", str(tmp_path / "mix.wav"), "--models", names[0], "gtf"]) == 2
    assert "models of one kind" in capsys.readouterr().err
