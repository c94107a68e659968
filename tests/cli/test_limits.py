import os
import re
from pathlib import Path

import numpy as np
import pytest
import soundfile
from audiobayes.audio import Clip, limits, save
from audiobayes.cli import main
from audiobayes.inference import Posterior, fit
from audiobayes.models import ISNMF

PAST = {
    "denoise wide.wav -o out.wav": limits.CHANNELS,
    "denoise fast.wav -o out.wav": limits.RATE,
    f"fit a.wav -o out.nc --rate {limits.RATE + 1}": limits.RATE,
    "repair long.wav -o out.wav": limits.SECONDS,
    "inpaint a.wav -o out.wav --gaps many.txt": limits.GAPS,
    "inpaint a.wav -o out.wav --gaps one.txt": limits.GAP_SECONDS,
    f"fit a.wav -o out.nc --model gtf:bands={limits.BANDS + 1}": limits.BANDS,
    f"fit a.wav -o out.nc --model is-nmf:components={limits.COMPONENTS + 1}": limits.COMPONENTS,
    f"separate a.wav -o out --sources {limits.SOURCES + 1}": limits.SOURCES,
    f"fit a.wav -o out.nc --chains {limits.CHAINS + 1}": limits.CHAINS,
    f"fit a.wav -o out.nc --draws {limits.DRAWS + 1}": limits.DRAWS,
    f"compare a.wav --repeats {limits.REPEATS + 1}": limits.REPEATS,
    f"fit a.wav -o out.nc --warmup {limits.STEPS + 1}": limits.STEPS,
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("limits")
    save(folder / "a.wav", Clip(np.random.default_rng(0).normal(0, 0.1, (2, 48000)), 8000))
    soundfile.write(folder / "wide.wav", np.zeros((999, limits.CHANNELS + 1)), 8000)
    soundfile.write(folder / "fast.wav", np.zeros(999), limits.RATE + 1)
    soundfile.write(folder / "long.wav", np.zeros(limits.SECONDS + 1), 1)
    (folder / "many.txt").write_text("".join(f"{at}e-4,{at}.5e-4\n" for at in range(limits.GAPS + 1)))
    (folder / "one.txt").write_text(f"0.5,{limits.GAP_SECONDS + 0.51}")
    return folder


@pytest.mark.parametrize(("command", "limit"), PAST.items())
def test_what_is_just_past_a_limit_is_refused_with_that_limit(folder, monkeypatch, capsys, command, limit):
    monkeypatch.chdir(folder)
    before = os.listdir()
    assert main(command.split()) == 2
    assert re.search(rf"(limit of|limit is) ({limit}|{limit:,})\b", capsys.readouterr().err)
    assert os.listdir() == before


def test_a_fit_that_may_take_hours_says_so_before_it_starts(tmp_path, monkeypatch, capsys):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("audiobayes.inference.fit", interrupted)
    soundfile.write(tmp_path / "a.wav", np.zeros(600_000), 1000)
    assert main(["fit", str(tmp_path / "a.wav"), "-o", str(tmp_path / "a.nc"), "--model", "is-nmf"]) == 130
    assert "hours" in capsys.readouterr().err


def test_a_saved_posterior_opens_though_it_is_past_a_limit(tmp_path):
    with limits.lifted():
        model = ISNMF(limits.COMPONENTS + 1)
        posterior = fit(model, Clip(np.random.default_rng(0).normal(0, 0.1, 600), 1000), "mu")
    posterior.save(tmp_path / "a.nc")
    opened = Posterior.load(tmp_path / "a.nc")
    assert opened.model == model
    np.testing.assert_array_equal(opened.signal.draws(), posterior.signal.draws())


def test_the_manual_states_every_limit():
    page = (Path(__file__).parents[2] / "docs" / "batches.md").read_text(encoding="utf-8")
    stated = {name: value for name, value in vars(limits).items() if name.isupper()}
    stated["SECONDS"] //= 3600
    assert not [name for name, value in stated.items() if not re.search(rf"\| {value:,}\b", page)]
