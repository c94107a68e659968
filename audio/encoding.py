"""Samples as the bytes of an audio file, with every channel kept."""

import io
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import IO, Any, NamedTuple

import numpy as np
import soundfile
from jaxtyping import Float

from .errors import InputError

Samples = Float[np.ndarray, "channels time"]
Write = Callable[[Samples], None]

VORBIS_ORDER = {
    3: [0, 2, 1],
    5: [0, 2, 1, 3, 4],
    6: [0, 2, 1, 4, 5, 3],
    7: [0, 2, 1, 5, 6, 4, 3],
    8: [0, 2, 1, 6, 7, 4, 5, 3],
}
"""Which of WAV's channels each channel of an Ogg file is."""
TAGS = {
    "title": b"TIT2",
    "artist": b"TPE1",
    "album": b"TALB",
    "date": b"TDRC",
    "genre": b"TCON",
    "track": b"TRCK",
    "comment": b"COMM",
    "copyright": b"TCOP",
}
"""The tags that are copied, with their names in MP3."""
_BLOCK = 2**15  # libsndfile's Vorbis encoder puts a whole write on the stack, so long ones crash it
_MOST_BYTES = 2**32 - 2**20  # of samples under a header of 32-bit sizes
_DEPTHS = {
    ".wav": {None: "FLOAT", 16: "PCM_16", 24: "PCM_24", 32: "FLOAT"},
    ".aif": {None: "PCM_24", 16: "PCM_16", 24: "PCM_24", 32: "FLOAT"},
    ".aiff": {None: "PCM_24", 16: "PCM_16", 24: "PCM_24", 32: "FLOAT"},
    ".flac": {None: "PCM_24", 16: "PCM_16", 24: "PCM_24"},
}
WRITABLE = (*_DEPTHS, ".ogg", ".opus", ".mp3", ".m4a")
_BITS = {"PCM_16": 16, "PCM_24": 24, "FLOAT": 32}
_AAC_LAYOUTS = {1: "mono", 2: "stereo", 3: "3.0", 4: "4.0", 5: "5.0"}
_ALAC_LAYOUTS = {6: "5.1", 7: "6.1(back)", 8: "7.1(wide)"}


class Format(NamedTuple):
    """In libsndfile's names, or with a `layout` in FFmpeg's."""

    container: str
    codec: str
    layout: str = ""


def format_for(suffix: str, channels: int, length: int, bits: int | None) -> Format:
    """From six channels up, lossy codecs take one for a subwoofer's and keep only its bass. That is avoided."""
    if bits is not None and bits not in _DEPTHS.get(suffix, ()):
        held = " or ".join(str(one) for one in _DEPTHS.get(suffix, ()) if one)
        raise InputError(
            f"It holds {held} bits, not {bits}." if held else "It is lossy, and has no bit depth."
        )
    if suffix in _DEPTHS:
        codec, container = _DEPTHS[suffix][bits], {".wav": "WAV", ".flac": "FLAC"}.get(suffix, "AIFF")
        large = channels * length * _BITS[codec] // 8 > _MOST_BYTES
        if large and container == "AIFF":
            raise InputError("AIFF holds at most 4 GB. Save it as WAV.")
        return Format("RF64" if large and container == "WAV" else container, codec)
    if suffix == ".ogg":
        return Format("ogg", "flac", "5.1") if channels == 6 else Format("OGG", "VORBIS")
    if suffix == ".opus":
        return Format("ogg", "libopus", f"{channels}c") if 6 <= channels <= 8 else Format("OGG", "OPUS")
    if suffix == ".m4a" and channels in _ALAC_LAYOUTS:
        return Format("ipod", "alac", _ALAC_LAYOUTS[channels])
    if channels > (most := 2 if suffix == ".mp3" else 8):
        raise InputError(f"It holds at most {most} channels. Save it as WAV.")
    return (
        Format("MP3", "MPEG_LAYER_III") if suffix == ".mp3" else Format("ipod", "aac", _AAC_LAYOUTS[channels])
    )


def encode(samples: Float[np.ndarray, "*channels time"], rate: int, form: Format) -> memoryview:
    buffer, samples = io.BytesIO(), np.atleast_2d(samples)
    with encoder(buffer, len(samples), rate, form, {}) as write:
        write(samples)
    return buffer.getbuffer()


@contextmanager
def encoder(
    file: IO[bytes], channels: int, rate: int, form: Format, tags: Mapping[str, str]
) -> Iterator[Write]:
    """Yields a function that adds samples to the end of the file."""
    kept = {name: text for name, text in tags.items() if name in TAGS and text}
    if form.container == "MP3" and kept:
        file.write(_id3(kept))
        kept = {}
    guarded, library = _Guarded(file), _with_ffmpeg if form.layout else _with_libsndfile
    with library(guarded, channels, rate, form, kept) as put:

        def write(samples: Samples) -> None:
            for start in range(0, samples.shape[1], _BLOCK):
                put(samples[:, start : start + _BLOCK])
                guarded.check()

        yield write
    guarded.check()


class _Guarded:
    """A file from its present place on. An encoder would print an error in its callback and go on, so it is kept."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._start, self._at, self._size = file, file.tell(), 0, 0
        self._error: OSError | None = None

    def write(self, content: bytes) -> int:
        try:
            if self._file.tell() != self._start + self._at:
                self._file.seek(self._start + self._at)
            self._file.write(content)
        except OSError as error:
            self._error = self._error or error
        self._at += len(content)
        self._size = max(self._size, self._at)
        return len(content)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at = offset + (0, self._at, self._size)[whence]
        return self._at

    def tell(self) -> int:
        return self._at

    def check(self) -> None:
        if self._error is not None:
            raise self._error


def _id3(tags: dict[str, str]) -> bytes:
    """An ID3v2.4 tag. libsndfile's own holds only Latin-1, and FFmpeg's encoder can misstate the length."""

    def size(body: bytes) -> bytes:
        return bytes(len(body) >> shift & 0x7F for shift in (21, 14, 7, 0))

    bodies = {
        TAGS[name]: b"\3" + b"eng\0" * (name == "comment") + text.encode() for name, text in tags.items()
    }
    frames = b"".join(name + size(body) + b"\0\0" + body for name, body in bodies.items())
    return b"ID3\4\0\0" + size(frames) + frames


@contextmanager
def _with_libsndfile(
    file: Any, channels: int, rate: int, form: Format, tags: dict[str, str]
) -> Iterator[Write]:
    order = VORBIS_ORDER.get(channels, slice(None)) if form.container == "OGG" else slice(None)

    def put(samples: Samples) -> None:
        block = samples[order].T
        sound.write(_rounded(block, _BITS[form.codec]) if form.codec.startswith("PCM") else block)

    try:
        with soundfile.SoundFile(file, "w", rate, channels, form.codec, format=form.container) as sound:
            for name, text in tags.items():
                setattr(sound, "tracknumber" if name == "track" else name, text)
            yield put
    except soundfile.LibsndfileError as error:
        raise InputError(f"{error.error_string.removeprefix('Error : ')} Save it as WAV.") from error


def _rounded(samples: Float[np.ndarray, "*shape"], bits: int) -> np.ndarray:
    """To the nearest step, so that a sample which was read at this depth is written back as it was."""
    full = 2 ** (bits - 1)
    return np.clip(np.round(samples * full), -full, full - 1).astype(np.int32) << (32 - bits)


@contextmanager
def _with_ffmpeg(file: Any, channels: int, rate: int, form: Format, tags: dict[str, str]) -> Iterator[Write]:
    import av  # slow to import

    bit_rate, written = {"b": str(channels * min(128_000, 4 * rate))}, 0
    options = {"aac": bit_rate, "libopus": bit_rate | {"mapping_family": "255"}}
    # By default MP4 keeps the length only to the millisecond.
    timescale = {"movie_timescale": str(rate)} if form.container == "ipod" else {}

    @contextmanager
    def explained() -> Iterator[None]:
        try:
            yield
        except (av.FFmpegError, ValueError) as error:
            raise InputError("Its codec does not take that rate. Save it as WAV.") from error

    def put(samples: Samples) -> None:
        nonlocal written
        with explained():
            frame = av.AudioFrame.from_ndarray(
                samples.T.reshape(1, -1).astype(np.float32), "flt", form.layout
            )
            frame.rate, frame.pts, written = rate, written, written + samples.shape[1]
            output.mux(stream.encode(frame))

    with av.open(file, "w", format=form.container, container_options=timescale) as output:
        with explained():
            stream: Any = output.add_stream(form.codec, rate, options.get(form.codec), layout=form.layout)
        (stream if form.container == "ogg" else output).metadata.update(tags)
        yield put
        output.mux(stream.encode())
