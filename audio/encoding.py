"""Samples as the bytes of an audio file, with every channel kept."""

import io
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import soundfile
from jaxtyping import Float

from .errors import InputError

Samples = Float[np.ndarray, "channels time"]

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


def encode(
    samples: Float[np.ndarray, "*channels time"],
    rate: int,
    form: Format,
    tags: Mapping[str, str] | None = None,
) -> memoryview:
    buffer, kept = io.BytesIO(), {name: text for name, text in (tags or {}).items() if name in TAGS and text}
    if form.container == "MP3" and kept:
        return memoryview(_id3(kept) + encode(samples, rate, form))
    (_with_ffmpeg if form.layout else _with_libsndfile)(buffer, np.atleast_2d(samples), rate, form, kept)
    return buffer.getbuffer()


def _id3(tags: dict[str, str]) -> bytes:
    """An ID3v2.4 tag. libsndfile's own holds only Latin-1, and FFmpeg's encoder can misstate the length."""

    def size(body: bytes) -> bytes:
        return bytes(len(body) >> shift & 0x7F for shift in (21, 14, 7, 0))

    bodies = {
        TAGS[name]: b"\3" + b"eng\0" * (name == "comment") + text.encode() for name, text in tags.items()
    }
    frames = b"".join(name + size(body) + b"\0\0" + body for name, body in bodies.items())
    return b"ID3\4\0\0" + size(frames) + frames


def _with_libsndfile(
    buffer: io.BytesIO, samples: Samples, rate: int, form: Format, tags: dict[str, str]
) -> None:
    order = VORBIS_ORDER.get(len(samples), slice(None)) if form.container == "OGG" else slice(None)
    try:
        with soundfile.SoundFile(buffer, "w", rate, len(samples), form.codec, format=form.container) as sound:
            for name, text in tags.items():
                setattr(sound, "tracknumber" if name == "track" else name, text)
            for start in range(0, samples.shape[1], _BLOCK):
                block = samples[order, start : start + _BLOCK].T
                sound.write(_rounded(block, _BITS[form.codec]) if form.codec.startswith("PCM") else block)
    except soundfile.LibsndfileError as error:
        raise InputError(f"{error.error_string.removeprefix('Error : ')} Save it as WAV.") from error


def _rounded(samples: Float[np.ndarray, "*shape"], bits: int) -> np.ndarray:
    """To the nearest step, so that a sample which was read at this depth is written back as it was."""
    full = 2 ** (bits - 1)
    return np.clip(np.round(samples * full), -full, full - 1).astype(np.int32) << (32 - bits)


def _with_ffmpeg(buffer: io.BytesIO, samples: Samples, rate: int, form: Format, tags: dict[str, str]) -> None:
    import av  # slow to import

    bit_rate = {"b": str(len(samples) * min(128_000, 4 * rate))}
    options = {"aac": bit_rate, "libopus": bit_rate | {"mapping_family": "255"}}
    # By default MP4 keeps the length only to the millisecond.
    timescale = {"movie_timescale": str(rate)} if form.container == "ipod" else {}
    try:
        with av.open(buffer, "w", format=form.container, container_options=timescale) as output:
            stream: Any = output.add_stream(form.codec, rate, options.get(form.codec), layout=form.layout)
            (stream if form.container == "ogg" else output).metadata.update(tags)
            for start in range(0, samples.shape[1], _BLOCK):
                block = samples[:, start : start + _BLOCK].T.reshape(1, -1).astype(np.float32)
                frame = av.AudioFrame.from_ndarray(block, "flt", form.layout)
                frame.rate, frame.pts = rate, start
                output.mux(stream.encode(frame))
            output.mux(stream.encode())
    except (av.FFmpegError, ValueError) as error:
        raise InputError("Its codec does not take that rate. Save it as WAV.") from error
