import io
import os
from pathlib import Path

import numpy as np
import pytest
import soundfile
from audiobayes.audio import Clip, InputError, encoding, example, load, save
from audiobayes.audio.encoding import WRITABLE
from audiobayes.audio.files import on_disk, writer
from audiobayes.audio.output import all_or_none, guarded, sparing, whole_file
from audiobayes.audio.reading import ffmpeg
from audiobayes.audio.reading.section import Section
from audiobayes.evaluation import snr
from audiobayes.inference import Signal
from hypothesis import given
from hypothesis import strategies as st
from media import disk_full_at, tone, written

SPEECH = example("speech").cut(0.3, 2.3)


@pytest.mark.parametrize(
    ("suffix", "least_db"),
    [("wav", 120), ("FLAC", 100), ("aiff", 100), ("ogg", 15), ("opus", 10), ("mp3", 15), ("m4a", 15)],
)
def test_round_trip_and_truncation(tmp_path, suffix, least_db):
    stereo, path = (
        Clip(np.stack([SPEECH.samples, 0.5 * SPEECH.samples]), 16000),
        tmp_path / f"prise é.{suffix}",
    )
    save(path, stereo)
    misnamed = path.rename(tmp_path / "wrong.txt")
    assert snr(stereo, load(misnamed)) > least_db
    misnamed.write_bytes(misnamed.read_bytes()[: misnamed.stat().st_size * 2 // 3])
    with pytest.raises(InputError, match=r"wrong\.txt.*truncated"):
        load(misnamed)


@pytest.mark.parametrize("channels", [2, 3, 4, 5, 6, 7, 8])
@pytest.mark.parametrize("suffix", ["m4a", "ogg", "opus", "flac"])
def test_every_channel_is_kept_in_its_place(tmp_path, suffix, channels):
    samples = tone(0.5, channels=channels)
    save(tmp_path / f"a.{suffix}", Clip(samples, 48000))
    found = load(tmp_path / f"a.{suffix}").samples
    assert found.shape == samples.shape
    np.testing.assert_allclose(found.std(axis=1), samples.std(axis=1), rtol=0.08)


@pytest.mark.parametrize("layout", ["FL FR FC LFE", "FC FL FR SL SR LFE", "FL FR BL BR"])
@pytest.mark.parametrize("suffix", ["wav", "aiff", "flac", "ogg", "opus", "m4a"])
def test_a_layout_is_kept_or_refused(tmp_path, suffix, layout):
    clip = Clip(tone(0.5, hz=60, channels=len(layout.split())), 48000, layout=layout.split()).cut(0, 0.4)
    try:
        save(tmp_path / f"a.{suffix}", clip)
    except InputError:  # only some versions of FFmpeg can put this one into M4A
        assert (suffix in ("ogg", "opus", "m4a"), layout) == (True, "FL FR FC LFE")
        return
    found, expected = (
        {name.replace("S", "B"): one.std() for name, one in zip(own.layout, own.samples, strict=True)}
        for own in (load(tmp_path / f"a.{suffix}"), clip)
    )
    assert found == pytest.approx(expected, rel=0.08)


@pytest.mark.parametrize("bits", [16, 24])
@pytest.mark.parametrize("suffix", ["wav", "flac"])
def test_a_surround_file_is_written_back_as_it_was(tmp_path, suffix, bits):
    samples = np.random.default_rng(0).integers(-(2 ** (bits - 1)), 2 ** (bits - 1), (3, 500)) / 2 ** (
        bits - 1
    )
    save(tmp_path / f"a.{suffix}", Clip(samples, 8000, layout=("FL", "FR", "LFE")), bits=bits)
    np.testing.assert_array_equal(load(tmp_path / f"a.{suffix}").samples, samples)


def test_a_mix_to_mono_keeps_a_voice_that_one_channel_inverts(tmp_path):
    hiss = np.random.default_rng(0).normal(0, 1e-4, (2, len(SPEECH)))
    save(tmp_path / "a.wav", Clip([[1], [-0.9]] * SPEECH.samples + hiss, 16000))
    assert snr(0.95 * SPEECH.samples, load(tmp_path / "a.wav", mono=True)) > 50
    np.testing.assert_array_equal(Clip(hiss, 16000).mono().samples, hiss.mean(axis=0))


def test_a_wav_too_large_for_its_header_is_rf64(tmp_path, monkeypatch):
    assert encoding.format_for(".wav", 2, 2**29, None).container == "RF64"
    assert encoding.format_for(".wav", 2, 2**29, 16).container == "WAV"
    monkeypatch.setattr(encoding, "_MOST_BYTES", 1000)
    save(tmp_path / "a.wav", SPEECH)
    assert soundfile.info(tmp_path / "a.wav").format == "RF64"
    assert snr(SPEECH, load(tmp_path / "a.wav")) > 120
    with pytest.raises(InputError, match="4 GB"):
        save(tmp_path / "a.aiff", SPEECH)


@pytest.mark.parametrize("suffix", ["wav", "flac", "aiff"])
@pytest.mark.parametrize("bits", [16, 24])
def test_integer_samples_are_written_back_as_they_were(tmp_path, suffix, bits):
    full = 2 ** (bits - 1)
    samples = np.append(np.random.default_rng(0).integers(-full, full, 500), [-full, full - 1]) / full
    save(tmp_path / f"a.{suffix}", Clip(samples, 8000), bits=bits)
    assert soundfile.info(tmp_path / f"a.{suffix}").subtype == f"PCM_{bits}"
    np.testing.assert_array_equal(load(tmp_path / f"a.{suffix}").samples, samples)


@pytest.mark.parametrize("suffix", WRITABLE)
def test_tags_are_copied(tmp_path, suffix):
    tags = {"title": "Été 東京", "artist": "A choir", "comment": "Take 2"}
    content = written("flac", "flac", tone(0.1), tags=tags).replace(b"A choir", b"A ch\xf6ir")
    (tmp_path / "source").write_bytes(content)
    save(tmp_path / f"a{suffix}", SPEECH, tags_from=tmp_path / "source")
    with (tmp_path / f"a{suffix}").open("rb") as file:
        assert ffmpeg.tags(file).items() >= (tags | {"artist": "A chöir"}).items()
    assert len(load(tmp_path / f"a{suffix}")) == len(SPEECH)


@pytest.mark.parametrize(
    ("name", "clip", "bits", "message"),
    [
        ("a.opus", Clip(np.zeros(99), 44100), None, "48000"),
        ("a.mp3", Clip(np.zeros(99), 96000), None, "rate"),
        ("a.mp3", Clip(np.zeros((3, 99)), 16000), None, "2 channels"),
        ("a.flac", SPEECH, 32, "16 or 24 bits"),
        ("a.ogg", SPEECH, 16, "lossy"),
        ("a.wav", SPEECH.samples, None, "not a ndarray"),
    ],
)
def test_what_a_format_cannot_hold_is_refused(tmp_path, name, clip, bits, message):
    with pytest.raises(InputError, match=message):
        save(tmp_path / name, clip, bits=bits)
    assert not list(tmp_path.iterdir())


def test_a_signal_is_saved_as_its_mean(tmp_path):
    save(tmp_path / "a.wav", Signal(SPEECH.samples, np.ones(len(SPEECH)), SPEECH.rate))
    assert snr(SPEECH, load(tmp_path / "a.wav")) > 120


@pytest.mark.parametrize("links", [True, False])
def test_an_output_that_cannot_be_replaced_leaves_the_earlier_set(tmp_path, monkeypatch, links):
    def refuse(*_):
        raise PermissionError(13, "Access is denied")

    def write():
        with all_or_none():
            for name in ("a", "new", "b", "c"):
                with whole_file(tmp_path / name) as temporary:
                    temporary.write_text("later")

    for name in "abc":
        (tmp_path / name).write_text("earlier")
    move = Path.replace
    monkeypatch.setattr(Path, "replace", lambda one, to: refuse() if to.name == "b" else move(one, to))
    if not links:
        monkeypatch.setattr("os.link", refuse)
    with pytest.raises(InputError, match=r"Cannot replace .*b: Access is denied"):
        write()
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == dict.fromkeys("abc", "earlier")


@pytest.mark.parametrize(("content", "message"), [(b"", "empty"), (b"just some words\n" * 9, "not audio")])
def test_files_that_are_not_audio(tmp_path, content, message):
    (tmp_path / "take.wav").write_bytes(content)
    with pytest.raises(InputError, match=rf"take\.wav.*{message}"):
        load(tmp_path / "take.wav")


def test_folders_and_missing_files(tmp_path):
    with pytest.raises(InputError, match="folder"):
        load(tmp_path)
    with pytest.raises(InputError, match="No such file"):
        load(tmp_path / "absent.wav")


def test_loud_results_are_never_wrapped(tmp_path):
    loud = Clip(np.tile([1.5, -1.5], 50), 8000)
    save(tmp_path / "a.wav", loud)
    np.testing.assert_array_equal(load(tmp_path / "a.wav").samples, loud.samples)
    with pytest.warns(UserWarning, match="limited"):
        save(tmp_path / "a.flac", loud)
    np.testing.assert_allclose(load(tmp_path / "a.flac").samples, loud.samples / 1.5, atol=1e-6)


def test_a_failed_write_leaves_the_earlier_file(tmp_path):
    def fail():
        with whole_file(tmp_path / "a") as temporary:
            temporary.write_text("half")
            raise OSError(28, "No space left on device")

    (tmp_path / "a").write_text("earlier")
    with pytest.raises(InputError, match="No space"):
        fail()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize("suffix", WRITABLE)
def test_a_full_disk_is_an_error_in_every_format(tmp_path, suffix, capfd):
    with disk_full_at(1), pytest.raises(InputError, match=rf"a\{suffix}: No space"):
        save(tmp_path / "new" / f"a{suffix}", SPEECH)
    assert (list(tmp_path.iterdir()), capfd.readouterr().err) == ([], "")


@pytest.mark.parametrize("suffix", WRITABLE)
def test_writing_in_stretches_keeps_the_sound(tmp_path, suffix):
    with writer(tmp_path / f"a{suffix}", 1, len(SPEECH), SPEECH.rate) as write:
        for part in np.split(SPEECH.samples, [1, 1, 700, 20001]):
            write(part[None])
    save(tmp_path / f"b{suffix}", SPEECH)
    assert snr(SPEECH, load(tmp_path / f"a{suffix}")) >= snr(SPEECH, load(tmp_path / f"b{suffix}")) - 0.5


def test_a_recording_on_disk_is_checked_to_its_end(tmp_path):
    soundfile.write(tmp_path / "a.wav", np.append(np.zeros(160000), np.nan), 16000, "FLOAT")
    with (
        pytest.raises(InputError, match=r"a\.wav.* 10\.0000 s"),
        on_disk(tmp_path / "a.wav", tmp_path / "b.wav"),
    ):
        pytest.fail("It was read.")


@given(st.binary(max_size=30), st.lists(st.slices(30).filter(lambda one: one.step in (None, 1)), max_size=3))
def test_a_section_of_a_file_is_like_a_slice_of_its_bytes(content, parts):
    section = Section(io.BytesIO(content))
    for part in parts:
        section, content = section[part], content[part]
    assert (len(section), section.is_blank()) == (len(content), not any(content))
    assert section.read(3) + section.read() == bytes(section) == content


def test_an_output_may_not_be_an_input_under_another_name(tmp_path):
    (tmp_path / "a").write_text("input")
    (tmp_path / "b").symlink_to(tmp_path / "a")
    with guarded(sparing([tmp_path / "a"])), pytest.raises(InputError, match="also an input"):
        save(tmp_path / "b", SPEECH)


def test_a_replaced_file_keeps_its_mode_a_link_is_written_through_and_a_pipe_is_refused(tmp_path):
    (tmp_path / "a.wav").touch(0o600)
    (tmp_path / "link.wav").symlink_to("a.wav")
    save(tmp_path / "link.wav", SPEECH)
    assert (tmp_path / "link.wav").is_symlink()
    assert ((tmp_path / "a.wav").stat().st_mode & 0o777, len(load(tmp_path / "a.wav"))) == (
        0o600,
        len(SPEECH),
    )
    os.mkfifo(tmp_path / "pipe.wav")
    with pytest.raises(InputError, match="pipe"):
        save(tmp_path / "pipe.wav", SPEECH)


def test_real_files_of_every_format(corpus):
    assert all(len(load(path)) > 0 for path in (corpus / "formats").glob("*/*"))
    reference = load(corpus / "formats/converted/speech.wav")
    for path in (corpus / "formats/converted").glob("speech.*"):
        assert snr(reference, load(path)) > 10, path.name
