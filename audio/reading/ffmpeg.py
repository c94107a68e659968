"""Opening a file with FFmpeg, and what it says of itself: its tracks, its length and its tags."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import SimpleNamespace
from typing import IO, Any, NamedTuple

from ..encoding import SPEAKERS
from ..errors import InputError
from .section import Section
from .text import decoded

# Only self-contained containers: a playlist would make FFmpeg open other files or addresses.
_CONTAINERS = (
    "aac,ac3,aiff,amr,ape,asf,au,avi,caf,dsf,dts,dv,eac3,flac,flv,loas,matroska,mov,mp3,mpc,mpc8,mpeg,mpegts,"
    "mxf,nistsphere,ogg,rm,shn,tak,truehd,tta,w64,wav,wtv,wv"
)
_DEFAULT, _COVER = 0x1, 0x400  # bits of a stream's disposition
# What FFmpeg, arecord, SoX and GStreamer state as the size, give or take a header, when they write to a pipe.
_PLACEHOLDERS = (2**32, 2**31, 0x7FFFF000, 0x7F000000, 0x7FFF0000)
# FFmpeg believes an MP3's stated length unless the file is larger, and a WAV's unless the file is smaller.
_SIZE_TO_CLAIM = {"mp3": 0, "wav": 2**55}
IN_STEP_SECONDS = 0.05


class Header(NamedTuple):
    """`seconds` is zero unless the file states a length. `speakers` are in FFmpeg's order of the channels."""

    seconds: float = 0.0
    rate: int = 0
    container: str = ""
    codec: str = ""
    tracks: int = 1
    speakers: tuple[str, ...] = ()


def header(source: IO[bytes] | Section) -> Header:
    """Read as from a pipe: not knowing the file's size, FFmpeg cannot pass off a guess as the length."""

    def seek(offset: int, whence: int = io.SEEK_SET) -> int:
        return _SIZE_TO_CLAIM[kind] if whence == io.SEEK_END else source.seek(offset, whence)

    with suppress(InputError):
        with opened(SimpleNamespace(read=source.read)) as container:
            if (kind := container.format.name) not in _SIZE_TO_CLAIM:
                return _stated(container)
        source.seek(0)
        with opened(SimpleNamespace(read=source.read, seek=seek, tell=source.tell)) as container:
            return _stated(container)
    return Header()


def _stated(container: Any) -> Header:
    stream, seconds = track_of(container, None), (container.duration or 0) / 1e6
    kind, codec = container.format.name, stream.codec_context
    if kind in ("avi", "caf"):
        seconds = float(stream.frames * stream.time_base) if stream.frames else seconds
    elif (kind, codec.name) == ("aiff", "gsm"):  # libsndfile counts samples where FFmpeg expects blocks
        seconds /= 160
    elif kind == "wav" and not codec.name.startswith("pcm"):  # its count of samples is often wrong
        seconds = 0.0
    open_ended = seconds > 1e7 or is_placeholder(seconds * (codec.bit_rate or 0) / 8)
    tracks = len(container.streams.audio) + len(pictures(container))
    return Header(
        0.0 if open_ended else seconds, codec.sample_rate, kind, codec.name, tracks, speakers(codec.layout)
    )


def is_placeholder(size: float) -> bool:
    return size > 2**40 or any(abs(one - size) < 128 for one in _PLACEHOLDERS)


def speakers(layout: Any) -> tuple[str, ...]:
    """Empty unless a file names a loudspeaker for each of its channels."""
    names = tuple(channel.name for channel in layout.channels)
    return names if len(set(names) & set(SPEAKERS)) == len(names) > 2 else ()


def tags(source: IO[bytes]) -> dict[str, str]:
    """The text tags, under FFmpeg's names in lower case."""
    with suppress(InputError), opened(source) as container:
        own = track_of(container, None).metadata if container.format.name == "ogg" else {}
        found = {
            name.lower(): decoded(value.encode("utf-8", "surrogateescape"))
            for name, value in (container.metadata | own).items()
        }
        # AIFF has an author, and a comment in MP3 may be filed under its language.
        aliases = {name: "comment" for name in found if re.fullmatch(r"comment-\w{3}", name)}
        aliases["author"] = "artist"
        return {aliases[name]: text for name, text in found.items() if name in aliases} | found
    return {}


@contextmanager
def opened(source: Any, **options: str) -> Iterator[Any]:
    import av

    guards = {"format_whitelist": _CONTAINERS, "protocol_whitelist": "none"}
    # With no name, the format is recognised from the content alone.
    nameless = SimpleNamespace(
        **{name: getattr(source, name) for name in ("read", "seek", "tell") if hasattr(source, name)}
    )
    # A tag need not be UTF-8. From version 19, PyAV allows for that by itself.
    lenient: Any = {"metadata_errors": "surrogateescape"} if int(av.__version__.split(".")[0]) < 19 else {}
    try:
        with av.open(nameless, "r", options=guards | options, **lenient) as container:
            yield container
    except InputError:
        raise
    except (av.FFmpegError, OSError, ValueError) as error:
        raise InputError(
            "This is not audio in a known format, or it is truncated or damaged. Export it as WAV or FLAC."
        ) from error


def track_of(container: Any, number: int | None) -> Any:
    """The one with this number, counted from 1, or else the one that a player would choose."""
    if not (tracks := container.streams.audio):
        doubt = "" if container.streams.video else ", or is truncated"
        raise InputError(f"The file has no audio track{doubt}. Give an audio file.")
    if number is not None and number > len(tracks):
        raise InputError(f"The file has {len(tracks)} audio track(s), and no track {number}.")
    chosen = tracks[number - 1] if number else max(tracks, key=lambda one: _marked(one, _DEFAULT))
    if chosen.codec_context is None:
        raise InputError("Its codec is unknown, or the file is truncated. Export it as WAV or FLAC.")
    return chosen


def _marked(stream: Any, bit: int) -> bool:
    return bool(stream.disposition & bit)


def pictures(container: Any) -> list[Any]:
    return [one for one in container.streams.video if not _marked(one, _COVER)]


def choices(container: Any, stream: Any) -> list[str]:
    """What was left out in taking this track alone."""
    notes, places = [], [one.index for one in container.streams.audio]
    if len(places) > 1:
        notes.append(
            f"Audio track {places.index(stream.index) + 1} of {len(places)} was read. "
            "Choose another with --track, or with load(track=...)."
        )
    if shown := pictures(container):
        sound, picture = (float((one.start_time or 0) * one.time_base) for one in (stream, shown[0]))
        if abs(sound - picture) > IN_STEP_SECONDS:
            notes.append(
                f"The sound starts {abs(sound - picture):.2f} s {'after' if sound > picture else 'before'} "
                "the picture. Times are counted from the start of the sound."
            )
    return notes
