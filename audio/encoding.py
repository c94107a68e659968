"""Samples as the bytes of an audio file, with every channel kept."""

import io
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import IO, Any, NamedTuple

import numpy as np
import soundfile
from jaxtyping import Float
from mutagen import id3

from .errors import InputError

Samples = Float[np.ndarray, "channels time"]
Write = Callable[[Samples], None]

SPEAKERS = tuple("FL FR FC LFE BL BR FLC FRC BC SL SR TC TFL TFC TFR TBL TBC TBR".split())  # noqa: SIM905
"""In WAV's order. The letters stand for front, back, side and top, and for left, right and centre."""
VORBIS_ORDER = {
    3: [0, 2, 1],
    5: [0, 2, 1, 3, 4],
    6: [0, 2, 1, 4, 5, 3],
    7: [0, 2, 1, 5, 6, 4, 3],
    8: [0, 2, 1, 6, 7, 4, 5, 3],
}
"""Which of WAV's channels each channel of an Ogg file is."""
TAGS = {
    "title": id3.TIT2,
    "artist": id3.TPE1,
    "album": id3.TALB,
    "date": id3.TDRC,
    "genre": id3.TCON,
    "track": id3.TRCK,
    "comment": id3.COMM,
    "copyright": id3.TCOP,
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
_PCM = {"PCM_16": "s16", "PCM_24": "s24", "FLOAT": "f32"}
_AAC_LAYOUTS = {1: "mono", 2: "stereo", 3: "3.0", 4: "4.0", 5: "5.0"}
_ALAC_LAYOUTS = {6: "5.1", 7: "6.1(back)", 8: "7.1(wide)"}


class Format(NamedTuple):
    """In libsndfile's names, or with a `layout` in FFmpeg's. Zero `bits` are for a codec that has no depth."""

    container: str
    codec: str
    layout: str = ""
    bits: int = 0


def format_for(suffix: str, channels: int, length: int, bits: int | None, layout: str = "") -> Format:
    """From six channels up, lossy codecs take one for a subwoofer's and keep only its bass. That is avoided.

    libsndfile cannot be told a `layout`, so FFmpeg writes any file that has one.
    """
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
        if layout:
            named = {"FLAC": "flac", "WAV": f"pcm_{_PCM[codec]}le", "AIFF": f"pcm_{_PCM[codec]}be"}[container]
            return Format(container.lower(), named, layout, _BITS[codec])
        return Format("RF64" if large and container == "WAV" else container, codec, bits=_BITS[codec])
    if suffix == ".ogg":
        lossless = layout or "5.1" * (channels == 6)
        return Format("ogg", "flac", lossless, 24) if lossless else Format("OGG", "VORBIS")
    if suffix == ".opus":
        apart = layout or f"{channels}c" * (6 <= channels <= 8)
        return Format("ogg", "libopus", apart) if apart else Format("OGG", "OPUS")
    if suffix == ".m4a" and layout not in ("", "FL+FR+FC+LFE+BL+BR"):
        return Format("ipod", "aac", layout)
    if suffix == ".m4a" and channels in _ALAC_LAYOUTS:
        return Format("ipod", "alac", _ALAC_LAYOUTS[channels], 24)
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
    """libsndfile's own tag holds only Latin-1, and FFmpeg's encoder can misstate the length."""
    tag, buffer = id3.ID3(), io.BytesIO()
    for name, text in tags.items():
        tag.add(TAGS[name](encoding=id3.Encoding.UTF8, text=text, lang="eng"))
    tag.save(buffer, v1=id3.ID3v1SaveOptions.REMOVE, padding=lambda _: 0)
    return buffer.getvalue()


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
    options = {
        "aac": bit_rate,
        "libopus": bit_rate | {"mapping_family": "1" if "+" in form.layout else "255"},
    }
    # By default MP4 keeps the length only to the millisecond.
    muxing = {"ipod": {"movie_timescale": str(rate)}, "wav": {"rf64": "auto"}}.get(form.container, {})

    @contextmanager
    def explained() -> Iterator[None]:
        try:
            yield
        except (av.FFmpegError, ValueError) as error:
            raise InputError("Its codec does not take that rate or layout. Save it as WAV.") from error

    def put(samples: Samples) -> None:
        nonlocal written
        with explained():
            flat, whole = samples.T.reshape(1, -1), form.bits in (16, 24)
            frame = av.AudioFrame.from_ndarray(
                _rounded(flat, form.bits) if whole else flat.astype(np.float32),
                "s32" if whole else "flt",
                form.layout,
            )
            frame.rate, frame.pts, written = rate, written, written + samples.shape[1]
            output.mux(stream.encode(frame))

    with av.open(file, "w", format=form.container, container_options=muxing) as output:
        with explained():
            stream: Any = output.add_stream(form.codec, rate, options.get(form.codec), layout=form.layout)
            if form.codec == "flac":
                stream.codec_context.format = "s16" if form.bits == 16 else "s32"
        (stream if form.container == "ogg" else output).metadata.update(tags)
        yield put
        output.mux(stream.encode())
