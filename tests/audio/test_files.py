import av
import numpy as np
import pytest
import soundfile
from audiobayes.audio import Clip, InputError, example, load, save
from audiobayes.audio.output import check_output, whole_file
from audiobayes.evaluation import snr

SPEECH = example("speech").cut(0.3, 2.3)


@pytest.mark.parametrize(
    ("suffix", "least_db"),
    [("wav", 120), ("FLAC", 100), ("aiff", 100), ("ogg", 15), ("opus", 10), ("mp3", 15)],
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


def test_m4a(tmp_path):
    with av.open(tmp_path / "take.m4a", "w") as container:
        stream = container.add_stream("aac", rate=16000, layout="mono")
        frame = av.AudioFrame.from_ndarray(SPEECH.samples[None].astype("f4"), format="fltp", layout="mono")
        frame.rate, frame.pts = 16000, 0
        container.mux(stream.encode(frame) + stream.encode(None))
    assert snr(SPEECH, load(tmp_path / "take.m4a")) > 15


def test_a_streamed_wav_with_no_length_in_its_header_loads(tmp_path):
    soundfile.write(tmp_path / "a.wav", SPEECH.samples, 16000, "PCM_16")
    content = bytearray((tmp_path / "a.wav").read_bytes())
    content[4:8] = content[40:44] = b"\xff" * 4
    (tmp_path / "a.wav").write_bytes(content)
    assert len(load(tmp_path / "a.wav")) == len(SPEECH)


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


def test_an_output_may_not_be_an_input_under_another_name(tmp_path):
    (tmp_path / "a").write_text("input")
    (tmp_path / "b").symlink_to(tmp_path / "a")
    with pytest.raises(InputError, match="also an input"):
        check_output(tmp_path / "b", [tmp_path / "a"])


def test_real_files_of_every_format(corpus):
    assert all(len(load(path)) > 0 for path in (corpus / "formats").glob("*/*"))
    reference = load(corpus / "formats/converted/speech.wav")
    for path in (corpus / "formats/converted").glob("speech.*"):
        assert snr(reference, load(path)) > 10, path.name
