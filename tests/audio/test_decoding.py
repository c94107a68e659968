import io
import warnings
from functools import cache

import media
import numpy as np
import pytest
import soundfile
from audiobayes.audio import Clip, InputError, load, resample
from audiobayes.audio.files import audio_files, header
from audiobayes.audio.reading import timeline
from audiobayes.evaluation import snr
from hypothesis import given, settings
from hypothesis import strategies as st
from media import tone, written
from scipy.signal import correlate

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
    ("AIFF", "GSM610"),
]
WRITTEN = [("WAV", "FLOAT"), ("AIFF", "PCM_24"), ("FLAC", "PCM_24"), ("OGG", "OPUS")]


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
@settings(max_examples=5)
@given(
    seconds=st.floats(1.0, 2.5),
    channels=st.integers(1, 2),
    comment=st.sampled_from(["", "Info: Xing à Köln", "x" * 2000, "x" * 20_000]),
)
def test_a_whole_file_has_ffmpegs_length(read, container, codec, seconds, channels, comment):
    content = any_file(
        container, codec, tone(seconds, channels=channels), tags=comment and {"comment": comment}
    )
    assert read(content).duration == pytest.approx(media.seconds(content), abs=0.025)
    assert read(content).duration == pytest.approx(seconds, abs=0.1)


@cache
def hiss(container, codec):
    """No two stretches of it are alike, so each tells its own time."""
    noise = resample(Clip(np.random.default_rng(0).normal(0, 0.1, 12000), 4000), 48000).samples
    return any_file(container, codec, noise[None])


@pytest.mark.parametrize(("container", "codec"), STATING + ENDLESS + OTHERS + WRITTEN)
@settings(max_examples=15)
@given(place=st.floats(0, 0.999), zeroed=st.sampled_from([None, 3, 100, 512, 5000]))
def test_a_damaged_file_keeps_every_sample_at_its_time_or_is_refused(read, container, codec, place, zeroed):
    content = hiss(container, codec)
    whole, at = read(content), int(place * len(content))
    end = len(content) if zeroed is None else min(at + zeroed, len(content))
    with warnings.catch_warnings(record=True, action="always") as said:
        try:
            clip = read(content[:at] + (b"" if zeroed is None else bytes(end - at) + content[end:]))
        except InputError:
            return
    told = " ".join(str(one.message) for one in said)
    assert clip.mask.all() or "missing from" in told
    # A stream that states no length is whole if it ends between two frames. So is one that loses its header.
    endless = (container, codec) in [*ENDLESS, ("AU", "G721_32")]
    if (endless and end > len(content) - 2048 and not told) or "start is missing" in told:
        return
    if at < 500 and (endless or container.lower() in ("mp3", "flv") or codec == "libmp3lame"):
        return
    assert told or len(clip) >= len(whole) - (2048 if container == "asf" else 150)
    # With its first bytes, a file can lose its note of the encoder's delay.
    slack = 2048 if "off by as much" in told else 1200 if at < 200 else 4
    for start in range(4800, min(len(clip), len(whole)) - 7200, 4800):
        piece, truth = clip.samples[start : start + 480], whole.samples[start : start + 480]
        if clip.mask[start : start + 480].all() and piece.std() > 0.03 and (piece - truth).std() > 0.003:
            match = correlate(whole.samples, piece, "valid", "fft") / (piece @ piece)
            assert abs(match.max() - 1) > 0.01 or abs(match.argmax() - start) <= slack


def test_a_damaged_webm_keeps_its_length_with_the_loss_as_a_gap(read):
    content = bytearray(written("webm", "libopus", tone(20.0)))
    content[len(content) // 2 : len(content) // 2 + 512] = bytes(512)
    with pytest.warns(UserWarning, match=r"missing from \d+\.\d\d to"):
        clip = read(content)
    assert clip.duration == pytest.approx(20, abs=0.002)
    assert 0.7 < clip.mask.mean() < 1


@pytest.mark.parametrize(
    "kind", [("webm", "libopus"), ("matroska", "flac"), ("mpegts", "aac"), ("flv", "aac"), ("mp4", "aac")]
)
def test_a_skip_of_the_timestamps_is_a_gap(read, kind):
    beep = np.hstack([np.zeros((1, 3 * 48000)), tone(0.5)])
    with pytest.warns(UserWarning, match=r"missing from 1\.\d\d to 3\.\d\d s"):
        clip = read(
            written(
                *kind, beep, skip=(1.0, 2.0), options={"pes_payload_size": "0"} if "mpegts" in kind else {}
            )
        )
    assert clip.times[np.argmax(abs(clip.samples) > 0.2)] == pytest.approx(5, abs=0.03)
    assert (~clip.mask).sum() / 48000 == pytest.approx(2, abs=0.002)


@given(st.integers(0, 10**6), st.sampled_from([0, 0.01, 0.03]), st.sampled_from([-1e-3, 0, 1e-3]))
def test_jitter_and_drift_are_no_holes(seed, jitter, drift):
    lengths = np.full(500, 0.02)
    stamps = np.arange(500) * 0.02 * (1 + drift) + np.random.default_rng(seed).uniform(0, jitter, 500)
    stamps[300:] += 1.0
    holes = timeline.of(stamps.round(3), lengths, 0.001).holes
    assert np.flatnonzero(holes).tolist() == [300]
    assert holes[300] == pytest.approx(1, abs=0.002 + jitter)


@pytest.mark.parametrize("size", [2**31 - 2**17, 2**31 - 2**20, 2**32 - 2**17])
def test_a_cut_wav_of_a_recorders_largest_size_is_named(read, size):
    content = bytearray(any_file("WAV", "PCM_16", tone()))
    content[4:8], content[40:44] = (size + 36).to_bytes(4, "little"), size.to_bytes(4, "little")
    with pytest.raises(InputError, match="cut short"):
        read(content)


def test_a_mov_in_the_order_of_film_comes_in_the_order_of_wav(read):
    samples = tone(0.1, channels=6)
    clip = read(written("mov", "pcm_s24le", samples, layout="FL+FC+FR+SL+SR+LFE"))
    assert clip.layout == ("FL", "FR", "FC", "LFE", "SL", "SR")
    np.testing.assert_allclose(clip.samples, samples[[0, 2, 1, 5, 3, 4]], atol=1e-6)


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
    assert header(tmp_path / "a.wav") == (0.0, 48000)


def test_a_tag_after_a_wav_is_not_sound(read):
    assert read(any_file("WAV", "PCM_16", tone()) + b"ID3\3\0" + 3000 * b"x").duration == 1.0


@pytest.mark.parametrize("kind", [("adts", "aac"), ("OGG", "VORBIS"), ("ogg", "libopus")])
def test_damage_of_an_unknown_length_is_refused(read, kind):
    content = bytearray(any_file(*kind, tone(4.0)))
    content[len(content) // 2 : len(content) // 2 + 400] = bytes(400)
    with pytest.raises(InputError, match="damaged"):
        read(content)


def test_a_frame_of_raw_aac_that_is_skipped_in_silence_is_noticed(read):
    content = hiss("adts", "aac")
    at = content.index(content[:3], len(content) // 2)
    with pytest.raises(InputError, match="does not tell how much"):
        read(content[:at] + bytes(20) + content[at + 20 :])


def test_aac_files_that_are_joined_with_their_tags(read):
    one = written("adts", "aac", tone(), tags={"title": "A"}, options={"write_id3v2": "1"})
    with pytest.warns(UserWarning, match="A tag was passed over"):
        assert len(read(one + one)) == 2 * len(read(one))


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
