import io
import warnings

import media
import numpy as np
import pytest
import soundfile
from audiobayes.audio import Clip, InputError, load
from audiobayes.audio.files import audio_files, header
from audiobayes.evaluation import snr
from hypothesis import given, settings
from hypothesis import strategies as st
from media import tone, written

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# Files that state their length or mark their end, so that a cut can be told
STATING = [
    ("wav", "pcm_s16le"),
    ("wav", "pcm_f32le"),
    ("wav", "adpcm_ms"),
    ("wav", "libmp3lame"),
    ("w64", "pcm_s24le"),
    ("aiff", "pcm_s16be"),
    ("au", "pcm_mulaw"),
    ("caf", "pcm_s16le"),
    ("flac", "flac"),
    ("wv", "wavpack"),
    ("mp3", "libmp3lame"),
    ("ogg", "libopus"),
    ("ogg", "flac"),
    ("mp4", "aac"),
    ("ipod", "alac"),
    ("mov", "pcm_s16le"),
    ("matroska", "aac"),
    ("webm", "libopus"),
    ("asf", "wmav2"),
    ("avi", "pcm_s16le"),
    ("avi", "libmp3lame"),
    ("flv", "aac"),
]
ENDLESS = [("adts", "aac"), ("ac3", "ac3"), ("mp2", "mp2"), ("mpegts", "aac"), ("mpeg", "mp2")]
OTHERS = [
    ("WAV", "GSM610"),
    ("WAV", "IMA_ADPCM"),
    ("RF64", "PCM_24"),
    ("AU", "G721_32"),
    ("NIST", "PCM_16"),
    ("OGG", "VORBIS"),
    ("MP3", "MPEG_LAYER_III"),
]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("decoding") / "take"

    def read(content, **options):
        path.write_bytes(content)
        return load(path, **options)

    return read


def any_file(container, codec, samples, rate=48000, tags=None):
    if container.islower():
        return written(container, codec, samples, rate=rate, tags=tags, settings={"b": "64000"})
    buffer = io.BytesIO()
    soundfile.write(buffer, samples[0], rate, codec, format=container)
    return buffer.getvalue()


@pytest.mark.parametrize(("container", "codec"), STATING + ENDLESS + OTHERS)
@settings(max_examples=8)
@given(
    seconds=st.floats(1.0, 2.5),
    channels=st.integers(1, 2),
    comment=st.sampled_from(["", "Info: Xing à Köln", "x" * 2000, "x" * 20_000]),
    kept=st.floats(0.05, 0.99),
)
def test_any_file_has_ffmpegs_length_or_a_named_fault(
    read, container, codec, seconds, channels, comment, kept
):
    content = any_file(
        container, codec, tone(seconds, channels=channels), tags=comment and {"comment": comment}
    )
    assert read(content).duration == pytest.approx(media.seconds(content), abs=0.025)
    assert read(content).duration == pytest.approx(seconds, abs=0.1)
    part = content[: int(kept * len(content))]
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            clip, cause = read(part), ""
        except InputError as error:
            clip, cause = None, str(error)
    if clip is None:
        assert "truncated" in cause
    else:
        assert clip.duration == pytest.approx(media.seconds(part), abs=0.025)
        assert said or clip.duration > seconds - 0.15 or (container, codec) in [*ENDLESS, ("AU", "G721_32")]


def test_an_mp3_written_to_a_pipe_is_read_to_its_end(read):
    loud_then_quiet = np.hstack([np.random.default_rng(0).normal(0, 0.2, (1, 9600)), np.zeros((1, 96000))])
    content = written("mp3", "libmp3lame", loud_then_quiet, pipe=True, settings={"abr": "1", "b": "128000"})
    assert soundfile.info(io.BytesIO(content)).duration < 1.5
    assert read(content).duration == pytest.approx(2.2, abs=0.06)


@pytest.mark.parametrize(
    "kind",
    [("mp3", "libmp3lame"), ("OGG", "VORBIS"), ("OGG", "OPUS"), ("adts", "aac"), ("wav", "pcm_s16le")],
)
def test_joined_files_are_read_whole(read, kind):
    first, second = any_file(*kind, tone(1.0)), any_file(*kind, tone(1.5))
    warnings.filterwarnings("ignore", ".*passed over")
    assert read(first + second).duration == pytest.approx(2.5, abs=0.08)
    with pytest.warns(UserWarning, match="brought to 48000 Hz"):
        assert read(any_file(*kind, tone(1.0, 24000), 24000) + second).duration == pytest.approx(
            2.5, abs=0.15
        )


def test_an_mp3_with_a_large_tag(read):
    content = written("mp3", "libmp3lame", tone(2.0), tags={"comment": "x" * 2_000_000})
    assert read(content).duration == 2.0
    with pytest.raises(InputError, match=r"cut short.*of the 2\.0"):
        read(content[:-8000])


def test_a_tag_in_latin_1(read):
    content = written("ipod", "aac", tone(), tags={"title": "cafe"}).replace(b"cafe", b"caf\xe9")
    assert read(content).duration == 1.0


@pytest.mark.parametrize("stated", [0, 20_000])
def test_a_wav_whose_header_was_never_finished(read, stated):
    content = bytearray(any_file("WAV", "PCM_16", tone()))
    content[4:8], content[40:44] = (36 + stated).to_bytes(4, "little"), stated.to_bytes(4, "little")
    with pytest.warns(UserWarning, match="states less"):
        assert snr(tone()[0], read(content)) > 80


@pytest.mark.parametrize("size", [0x7FFFF000, 0x7FFFFFFF, 0xFFFFFFFF])
def test_a_streamed_wav_with_no_length_in_its_header(read, tmp_path, size):
    content = bytearray(any_file("WAV", "PCM_16", tone()))
    content[4:8] = content[40:44] = size.to_bytes(4, "little")
    assert read(content).duration == 1.0
    (tmp_path / "a.wav").write_bytes(content)
    assert header(tmp_path / "a.wav") == (1.0, 48000)


def test_a_tag_after_a_wav_is_not_sound(read):
    assert read(any_file("WAV", "PCM_16", tone()) + b"ID3\3\0" + 3000 * b"x").duration == 1.0


@pytest.mark.parametrize("kind", [("flac", "flac"), ("OGG", "VORBIS"), ("ogg", "libopus")])
def test_damage_within_a_file_is_named(read, kind):
    content = bytearray(any_file(*kind, tone(4.0)))
    content[len(content) // 2 : len(content) // 2 + 40] = bytes(range(40))
    with pytest.raises(InputError, match=r"damaged|3\.90 s of the 4"):
        read(content)


@pytest.mark.parametrize("container", ["mov", "matroska"])
def test_the_default_track_is_read_and_the_others_are_named(read, container):
    low, high = tone(hz=300), tone(hz=900)
    content = written(container, "pcm_s16le", low, high, default=1, picture=1.0)
    with pytest.warns(UserWarning, match="track 2 of 2"):
        assert snr(high[0], read(content)) > 80
    with pytest.warns(UserWarning, match="track 1 of 2"):
        assert snr(low[0], read(content, track=1)) > 80
    with pytest.raises(InputError, match="no track 3"):
        read(content, track=3)


@pytest.mark.parametrize("container", ["mov", "matroska"])
def test_sound_that_starts_late_or_ends_before_the_picture(read, container):
    assert read(written(container, "pcm_s16le", tone(), picture=3.0)).duration == 1.0
    with pytest.warns(UserWarning, match=r"0\.50 s after the picture"):
        assert read(written(container, "pcm_s16le", tone(), picture=3.0, delay=0.5)).duration == 1.0


@pytest.mark.parametrize("layout", ["3.0", "5.0", "5.1", "7.1"])
def test_surround_opus_comes_in_the_order_of_wav(read, layout):
    samples = tone(hz=60, channels=sum(map(int, layout.split("."))))
    clip = read(written("ogg", "libopus", samples, layout=layout, settings={"mapping_family": "1"}))
    np.testing.assert_allclose(clip.samples.std(axis=1), samples.std(axis=1), rtol=0.08)


def test_many_channels_pass_through_ffmpeg(read):
    samples = tone(0.1, channels=16)
    assert snr(Clip(samples, 48000), read(written("mov", "pcm_s24le", samples, layout="hexadecagonal"))) > 100


@pytest.mark.parametrize(
    "playlist",
    ["ffconcat version 1.0\nfile other.wav\n", "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\nother.wav\n"],
)
def test_a_playlist_opens_no_other_file(tmp_path, monkeypatch, playlist):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "other.wav").write_bytes(any_file("WAV", "PCM_16", tone()))
    (tmp_path / "list.m3u8").write_text(playlist)
    with pytest.raises(InputError, match="not audio"):
        load("list.m3u8")


def test_a_folder_gives_its_videos_and_names_what_it_leaves_out(tmp_path):
    taken = ["a.MP4", "b.mov", "c.mkv", "d.mka", "e.webm", "f.wma"]
    for name in [*taken, "notes.txt", "take.001", ".hidden.wav", ".DS_Store", "._a.MP4"]:
        (tmp_path / name).touch()
    with pytest.warns(UserWarning, match=r"\.hidden\.wav, \S*notes\.txt, \S*take\.001\.$") as said:
        assert [path.name for path in audio_files(tmp_path)] == taken
    assert "DS_Store" not in str(said[0].message)
