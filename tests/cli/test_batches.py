import json
import os
import shutil
import subprocess
import sys
import time
import tracemalloc
from argparse import Namespace
from pathlib import Path

import numpy as np
import pytest
from audiobayes.audio import Clip, example, load, resample, save
from audiobayes.cli import batches, ledger, main
from audiobayes.cli.printing import Outcome
from audiobayes.evaluation import cross_validate, snr
from audiobayes.models import AR
from audiobayes.tasks import Workers, denoise, pieces
from media import disk_full_at

SPEECH = example("speech").cut(0.2, 1.1)
NOISY = Clip(SPEECH.samples + np.random.default_rng(0).normal(0, 0.03, len(SPEECH)), 16000)


def run(capsys, *arguments):
    status, printed = main([*map(str, arguments), "--json"]), capsys.readouterr()
    return status, json.loads(printed.out) if printed.out else printed.err


@pytest.fixture
def takes(tmp_path):
    for name in ("a.wav", "a.flac", "more/é b.WAV"):
        save(tmp_path / "in" / name, NOISY)
    (tmp_path / "in" / "broken.wav").write_text("not audio")
    return tmp_path / "in"


def test_a_bad_file_stops_nothing_and_a_rerun_does_only_what_changed(takes, capsys):
    command, out = ("denoise", takes, "-o", takes / "clean", "--noise-sd", 0.03), takes / "clean"
    status, record = run(capsys, *command)
    assert (status, record["done"], record["failed"]) == (2, 3, 1)
    assert "broken.wav" in record["results"][2]["error"]
    assert snr(SPEECH, load(out / "more" / "é b.WAV")) > snr(SPEECH, NOISY) + 3
    (takes / "broken.wav").unlink()
    (out / "a.flac").unlink()
    status, record = run(capsys, *command)
    assert (status, [row["status"] for row in record["results"]]) == (0, ["done", "skipped", "skipped"])
    assert run(capsys, *command[:-1], 0.02)[1]["done"] == 3
    assert "is an input" in run(capsys, "denoise", takes / "more", "-o", takes / "more")[1]


def test_many_files_end_with_a_pooled_table_and_resume(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("AUDIOBAYES_CACHE", str(tmp_path / "cache"))
    files = [tmp_path / f"{name}.wav" for name in ("speech", "speech_male", "audiobook")]
    for file in files:
        save(file, example(file.stem).cut(0.5, 0.9))
    options = ("--models", "ar:order=1", "ar:order=2/12", "--method", "em", "--repeats", 2)
    assert run(capsys, "compare", *files[:2], *options)[1]["done"] == 2
    status, record = run(capsys, "compare", *files, tmp_path / "missing.wav", *options)
    assert (status, record["skipped"], record["done"], record["failed"]) == (2, 2, 1, 1)
    table = cross_validate({"a": AR(1), "b": [AR(2), AR(12)]}, map(load, files), repeats=2, method="em")
    assert [row["name"] for row in record["pooled"]] == ["ar:order=2/12", "ar:order=1"]
    for column in ("elpd", "diff_se", "verdict", "chosen"):
        assert [row[column] for row in record["pooled"]] == pytest.approx(table[column].tolist())


def test_a_file_that_a_setting_names_counts_as_read(tmp_path):
    job = Namespace(models=[f"is-tnmf:dictionary={tmp_path / 'd.nc'}"])
    before = ledger.signature(job)
    (tmp_path / "d.nc").write_text("trained again")
    assert ledger.signature(job) != before


@pytest.mark.slow
def test_results_do_not_depend_on_the_workers(takes, tmp_path, capsys):
    for jobs in (1, 2):
        assert (
            run(
                capsys,
                "denoise",
                takes / "a.wav",
                takes / "a.flac",
                "-o",
                tmp_path / str(jobs),
                "--noise-sd",
                0.03,
                "--jobs",
                jobs,
            )[0]
            == 0
        )
    np.testing.assert_array_equal(*(load(tmp_path / jobs / "a.wav").samples for jobs in "12"))


@pytest.mark.slow
def test_an_item_that_kills_its_dask_worker_takes_no_other_with_it():
    from distributed import LocalCluster

    def fragile(item):
        return os._exit(1) if item == 3 else item**2

    with LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        scheduler_kwargs={"allowed_failures": 0},
        host="127.0.0.1",
        dashboard_address=None,
        silence_logs=50,
    ) as cluster:
        found = list(Workers(scheduler=cluster.scheduler_address).map(fragile, range(5), died=str))
    assert found == [0, 1, 4, "3", 16]


@pytest.mark.slow
def test_a_file_that_kills_its_worker_is_reported_and_the_rest_go_on(tmp_path):
    def fragile(job):
        return os._exit(1) if job.input.name == "a.wav" else Outcome("", {})

    for name in ("a.wav", "b.mp4", "notes.txt"):
        (tmp_path / name).touch()
    outcome = batches.run(fragile, Namespace(inputs=[tmp_path], jobs=2, scheduler=None, writes="nothing"))
    assert [row["status"] for row in outcome.record["results"]] == ["failed", "done"]
    assert "a.wav: Its worker died" in outcome.record["results"][0]["error"]
    assert (outcome.status, outcome.record["left_out"]) == (2, [tmp_path / "notes.txt"])
    assert outcome.text.endswith("1 done, 0 skipped, 1 failed, 1 left out")


def test_a_full_disk_keeps_the_earlier_result_whole(takes, tmp_path, capsys):
    out = tmp_path / "out"
    command = ("denoise", takes / "a.wav", "-o", out / "clean.wav", "--sd", out / "sd.wav", "--noise-sd")
    run(capsys, *command, 0.03)
    before = {path: path.read_bytes() for path in out.iterdir()}
    with disk_full_at(2):
        status, message = run(capsys, *command, 0.01)
    assert (status, "sd.wav: No space" in message) == (2, True)
    assert {path: path.read_bytes() for path in out.iterdir()} == before


@pytest.mark.slow
def test_a_killed_run_leaves_nothing_and_keeps_its_compiled_code(takes, tmp_path):
    save(tmp_path / "long.wav", Clip(np.tile(NOISY.samples, 200), 16000))
    command = [
        sys.executable,
        "-m",
        "audiobayes.cli",
        "denoise",
        tmp_path / "long.wav",
        "-o",
        tmp_path / "out" / "clean.wav",
    ]
    with subprocess.Popen(command, env=os.environ | {"AUDIOBAYES_CACHE": str(tmp_path / "cache")}) as process:
        while process.poll() is None and not list((tmp_path / "cache").glob("jax/*-cache")):
            time.sleep(0.1)
        process.terminate()
    assert process.returncode == 130
    assert {path.name for path in tmp_path.iterdir()} <= {"in", "long.wav", "cache"}


def test_stereo_m4a_comes_back_at_its_rate_and_length(tmp_path, capsys):
    stereo = resample(Clip([NOISY.samples, -NOISY.samples / 2], 16000), 44100).cut(0, 0.7001)
    save(tmp_path / "prise n°1 é.M4A", stereo)
    shutil.copy(tmp_path / "prise n°1 é.M4A", tmp_path / "wrong.wav")
    assert snr(stereo, load(tmp_path / "wrong.wav")) > 15
    assert run(capsys, "denoise", tmp_path / "prise n°1 é.M4A", "-o", tmp_path / "out.m4a")[0] == 0
    assert (load(tmp_path / "out.m4a").rate, load(tmp_path / "out.m4a").samples.shape) == (
        44100,
        stereo.samples.shape,
    )


@pytest.mark.slow
def test_pieces_leave_no_seam(monkeypatch):
    clean = example("speech").cut(0.2, 2.4)
    noisy = Clip(clean.samples + np.random.default_rng(0).normal(0, 0.03, len(clean)), 16000)
    whole = denoise(noisy, noise_sd=0.03)
    monkeypatch.setattr(pieces, "PIECE_SECONDS", 1.5)
    joined = denoise(noisy, noise_sd=0.03)
    seam = abs(clean.times - 1.1) < 0.25
    assert not np.array_equal(joined.mean, whole.mean)
    assert snr(clean, joined, seam) > snr(clean, whole, seam) - 0.3
    assert np.std(joined.draws(1)[0] - joined.mean) == pytest.approx(np.sqrt(np.mean(joined.sd**2)), rel=0.25)


@pytest.mark.slow
def test_denoising_a_file_piece_by_piece_gives_what_the_function_gives(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pieces, "PIECE_SECONDS", 1.2)
    sound = np.concatenate([NOISY.samples, np.zeros(30000), NOISY.samples[::-1]])
    save("in.wav", Clip(np.stack([sound, 0.5 * np.roll(sound, 7)]), 16000))
    status, record = run(
        capsys, "denoise", "in.wav", "-o", "a/b/out.wav", "--sd", "sd.wav", "--noise-sd", 0.03
    )
    expected = denoise(given := load("in.wav"), noise_sd=0.03)
    assert (status, record["kinds"]) == (0, list(expected.kinds))
    assert record["removed_rms"] == pytest.approx(np.sqrt(np.mean((given.samples - expected.mean) ** 2)))
    np.testing.assert_allclose(load("a/b/out.wav").samples, expected.mean, atol=1e-7)
    np.testing.assert_allclose(load("sd.wav").samples, expected.sd, atol=1e-7)
    assert {path.name for path in tmp_path.iterdir()} == {"in.wav", "a", "sd.wav"}


def test_the_memory_for_denoising_a_file_does_not_grow_with_its_length(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_SECONDS", 4.0)
    save(tmp_path / "in.flac", Clip(silence := np.zeros((2, 2_000_000)), 16000))
    tracemalloc.start()
    try:
        assert run(capsys, "denoise", tmp_path / "in.flac", "-o", tmp_path / "out.wav")[0] == 0
        assert tracemalloc.get_traced_memory()[1] < silence.nbytes / 2
    finally:
        tracemalloc.stop()
    assert len(load(tmp_path / "out.wav")) == silence.shape[1]


@pytest.mark.parametrize(
    "command",
    [
        "denoise -o out.wav",
        "separate -o out --sources 2",
        "localize -o out",
        "decompose -o out",
        "recognize",
        "fit -o out.nc",
        "compare",
    ],
)
@pytest.mark.parametrize(("content", "cause"), [(b"", "empty"), (b"words", "not audio"), (None, "truncated")])
def test_every_command_names_an_unusable_file(command, content, cause, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save("take.wav", NOISY)
    Path("take.wav").write_bytes(Path("take.wav").read_bytes()[:9000] if content is None else content)
    status, message = run(capsys, *command.split(), "take.wav")
    assert (status, message.count("\n"), "take.wav" in message, cause in message) == (2, 1, True, True)
    assert os.listdir() == ["take.wav"]
