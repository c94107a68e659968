import os
from argparse import Namespace
from pathlib import Path

import numpy as np
import pytest
from audiobayes.audio import Clip, InputError, load, save
from audiobayes.cli import batches, main, outputs
from audiobayes.cli.printing import Outcome
from audiobayes.models import Dictionary, SpicMap
from hypothesis import given
from hypothesis import strategies as st
from media import tone, written

FOLDERS = st.sampled_from([".", "a", "a/a", "a/b", "b", "to_a"])
FILES = st.builds(Path, FOLDERS, st.sampled_from(["x.wav", "y.wav", "x.flac", "x/source.wav"]))


def stamping(job):
    """Like a command, with a result that differs from run to run."""
    target = job.output / "source.wav" if job.writes == "folder" else job.output
    outputs.check(job, [target])
    save(target, Clip(np.full(99, job.level), 8000))
    return Outcome("", {"read": str(job.input.resolve())})


def batch(inputs, output, level=0.5, writes="audio"):
    options = Namespace(inputs=inputs, output=output, level=level, writes=writes, jobs=1, scheduler=None)
    return batches.run(stamping, options).record


def contents(root):
    return {path.resolve(): path.read_bytes() for path in root.rglob("*.*") if path.is_file()}


@given(
    st.lists(FILES, min_size=1, max_size=6),
    st.lists(st.tuples(FILES, FILES, st.sampled_from([os.symlink, os.link])), max_size=3),
    st.lists(st.tuples(st.lists(FOLDERS, min_size=1, max_size=2), FOLDERS), min_size=1, max_size=3),
    st.sampled_from(["audio", "folder"]),
)
def test_a_batch_changes_no_file_that_it_did_not_write(tmp_path_factory, files, links, runs, writes):
    root = tmp_path_factory.mktemp("tree")
    for name in ("a", "b"):
        (root / name).mkdir()
    (root / "to_a").symlink_to("a")
    for file in files:
        (root / file).parent.mkdir(parents=True, exist_ok=True)
        (root / file).write_text(f"The original {file}")
    for target, name, link in links:
        if (root / target).exists() and (root / name).parent.exists() and not (root / name).exists():
            link(root / target, root / name)
    originals = contents(root)
    for level, (inputs, output) in enumerate(runs):
        before = contents(root)
        folders = [root / one for one in inputs if (root / one).exists()]
        try:
            rows = batch(folders, root / output, level / 4, writes)["results"]
        except InputError:
            rows = []
        after = contents(root)
        assert after.items() >= originals.items()
        assert all(after[read] == before[read] for read in (Path(row["input"]).resolve() for row in rows))


def test_an_original_in_the_output_folder_is_not_replaced(tmp_path):
    for folder in ("rec", "rec/day2"):
        save(tmp_path / folder / "ZOOM0001.wav", Clip(tone(0.01), 48000))
    before = contents(tmp_path)
    assert (
        "not a file that this batch wrote"
        in batch([tmp_path / "rec"], tmp_path / "rec/day2")["results"][0]["error"]
    )
    assert contents(tmp_path) == before


def test_an_output_is_made_again_if_it_was_cut_and_kept_if_it_was_edited(tmp_path):
    save(tmp_path / "in/a.wav", Clip(tone(0.01), 48000))
    arguments, result = ([tmp_path / "in"], tmp_path / "out"), tmp_path / "out/a.wav"
    batch(*arguments)
    os.truncate(result, 200)
    assert (batch(*arguments)["done"], len(load(result))) == (1, 99)
    assert batch(*arguments, level=0.25)["done"] == 1
    save(result, Clip(np.zeros(99), 8000))
    assert (batch(*arguments)["failed"], load(result).samples.any()) == (1, False)


@pytest.mark.parametrize(
    "command",
    [
        "fit a.wav -o d.nc --model is-tnmf:dictionary=d.nc",
        "compare a.wav --report d.nc --models gtf is-tnmf:dictionary=d.nc",
        "train speech a.wav -o d.nc --model is-tnmf:dictionary=d.nc",
        "train speech . -o a.wav",
        "fit a.wav -o m.nc --model binaural:map=m.nc",
        "denoise b.wav -o c.wav --sd a.wav --noise a.wav",
    ],
)
def test_every_file_that_a_command_reads_is_an_input(tmp_path, monkeypatch, capsys, command):
    monkeypatch.chdir(tmp_path)
    save("a.wav", Clip(tone(channels=2), 16000))
    Dictionary.free().save("d.nc")
    if "m.nc" in command:
        SpicMap.kemar().save("m.nc")
    before = contents(tmp_path)
    assert main(command.split()) == 2
    assert "also an input" in capsys.readouterr().err
    assert contents(tmp_path) == before


@pytest.mark.slow
@pytest.mark.parametrize("command", ["inpaint", "repair"])
def test_a_loss_too_long_to_fill_stays_silent_with_wide_error_bars(tmp_path, monkeypatch, capsys, command):
    monkeypatch.chdir(tmp_path)
    Path("a.mkv").write_bytes(written("matroska", "flac", tone(2, 4000, 300), rate=4000, skip=(1, 45)))
    assert main([command, "a.mkv", "-o", "b.wav", "--sd", "sd.wav"]) == 0
    assert "stay silent" in capsys.readouterr().err
    assert abs(load("b.wav").cut(2, 45).samples).max() < 0.01
    np.testing.assert_allclose(load("sd.wav").cut(2, 45).samples, 0.35, rtol=0.1)


@pytest.mark.slow
def test_a_surround_file_is_mended_where_its_timestamps_skip(tmp_path):
    sound = tone(0.3, 8000, channels=3)
    (tmp_path / "a.mkv").write_bytes(
        written("matroska", "flac", sound, rate=8000, layout="2.1", skip=(0.1, 0.02))
    )
    assert (
        main(["inpaint", str(tmp_path / "a.mkv"), "-o", str(tmp_path / "b.wav"), "--model", "ar:order=4"])
        == 0
    )
    with pytest.warns(UserWarning, match="missing"):
        holed, mended = load(tmp_path / "a.mkv"), load(tmp_path / "b.wav")
    assert mended.layout == ("FL", "FR", "LFE")
    assert mended.samples[:, ~holed.mask].std() > 0.1
