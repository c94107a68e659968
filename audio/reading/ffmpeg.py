"""Reading through FFmpeg, which decodes to the end of the data whatever the header says."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import SimpleNamespace
from typing import IO, Any, NamedTuple

from ..errors import InputError
from .section import Section
from .tape import Tape

# Only self-contained containers: a playlist would make FFmpeg open other files or addresses.
_CONTAINERS = (
    "aac,ac3,aiff,amr,ape,asf,au,avi,caf,dsf,dts,dv,eac3,flac,flv,loas,matroska,mov,mp3,mpc,mpc8,mpeg,mpegts,"
    "mxf,nistsphere,ogg,rm,shn,tak,truehd,tta,w64,wav,wtv,wv"
)
# These may be cut and joined anywhere, so a few bytes that are no frame are no sign of damage.
_STREAMS = ("mp3", "aac", "ac3", "eac3", "dts", "loas", "mpeg", "mpegts")
_FRAMED = ("avi", "flv", "mov,mp4,m4a,3gp,3g2,mj2")  # each packet's size is stated, so a short one was cut
_EXACT = ("flac", "wv", "tta", "tak", "ape")  # these state their length to the sample
_DEFAULT, _COVER = 0x1, 0x400  # bits of a stream's disposition
_IN_STEP_SECONDS = 0.05
REMEDY = "Copy or export it again."


class Header(NamedTuple):
    """What a file says of itself. `seconds` is zero unless the file states a length."""

    container: str = ""
    codec: str = ""
    streams: int = 1
    seconds: float = 0.0
    rate: int = 0
    speakers: bool = False  # whether each channel is meant for a named loudspeaker


def header(source: IO[bytes] | Section) -> Header:
    """Read as from a pipe: not knowing the file's size, FFmpeg cannot pass off a guess as the length."""
    with suppress(InputError), _opened(SimpleNamespace(read=source.read)) as container:
        stream, seconds = _track(container, None), (container.duration or 0) / 1e6
        if container.format.name == "mp3":
            seconds = _mp3_seconds(source)
        elif container.format.name in ("avi", "caf"):
            seconds = max(seconds, float(stream.frames * stream.time_base))
        codec = stream.codec_context
        open_ended = seconds > 1e7 or is_open_ended(seconds * (codec.bit_rate or 0) / 8)
        return Header(
            container.format.name,
            codec.name,
            len(container.streams.audio) + len(_pictures(container)),
            0.0 if open_ended else seconds,
            codec.sample_rate,
            any(channel.name == "FL" for channel in codec.layout.channels),
        )
    return Header()


def is_open_ended(size: float) -> bool:
    """A program that writes to a pipe states about the most bytes that its header can count."""
    return size > 2**40 or any(abs(size / 2**bits - 1) < 0.01 for bits in (31, 32))


def _mp3_seconds(source: IO[bytes] | Section) -> float:
    """FFmpeg takes a pipe for joined MP3 files, and drops the stated length. A size of one byte does not mislead it."""

    def seek(offset: int, whence: int = io.SEEK_SET) -> int:
        return 0 if whence == io.SEEK_END else source.seek(offset, whence)

    source.seek(0)
    with _opened(SimpleNamespace(read=source.read, seek=seek, tell=source.tell)) as container:
        return (container.duration or 0) / 1e6


def decode(
    content: Section, scratch: IO[bytes], stated: float, track: int | None, notes: list[str], **options: str
) -> list[Tape]:
    """One audio track, which must reach the `stated` seconds, as a tape for each rate and number of channels in turn.

    What the user should know is added to `notes`.
    """
    import av  # slow to import

    with _opened(content[:], **options) as container:
        stream, kind = _track(container, track), container.format.name
        stream.codec_context.options = {"err_detect": "crccheck+explode"} if kind == "flac" else {}
        notes += _choices(container, stream)
        runs: list[_Run] = []
        faults, reach, heard, longest = [], _Reach(), 0.0, 0.0
        for packet in container.demux():
            reach.add(packet)
            if packet.is_corrupt and kind in _FRAMED:
                faults.append(heard)
            try:
                frames = packet.decode() if packet.stream.index == stream.index else []
            except av.FFmpegError:
                faults.append(heard)
                continue
            for frame in frames:
                if not (runs and runs[-1].takes(frame)):
                    runs.append(_Run(scratch, frame))
                runs[-1].add(frame)
                heard, longest = heard + frame.samples / frame.rate, max(longest, frame.samples / frame.rate)
        # A tag between joined streams can hold bytes that pass for a frame of another rate.
        parts = [run.tape for run in runs if run.frames > 2 or len(runs) == 1]
        notes += ["A frame or two of another format were passed over."] * (len(parts) < len(runs))
        if not parts:
            raise InputError(f"The file holds no samples, or is truncated or damaged. {REMEDY}")
        seconds, slack = sum(part.duration for part in parts), 1e-4 if kind in _EXACT else 0.05 + 2 * longest
        if "mp4" in kind and stream.duration:  # its index may follow the sound, where a pipe cannot reach it
            length = round(stream.duration * stream.time_base * parts[0].rate)
            check_length(seconds, length / parts[0].rate, slack)
            if len(parts) == 1 and 0 < len(parts[0]) - length < slack * parts[0].rate:
                parts[0].length = length  # the last frame was padded
        else:
            check_length(seconds, stated, slack + (kind not in _EXACT) * max(0.0, reach.seconds - seconds))
        if faults:
            at = f"{faults[0]:.2f} s"
            if kind not in _STREAMS or len(faults) > 2 + sum(run.frames for run in runs) / 4:
                raise InputError(f"The file is truncated or damaged at {at}. {REMEDY}")
            notes.append(
                f"Data that are no sound were passed over at {at}, as where a file is cut or joined."
            )
        return parts


def check_length(seconds: float, stated: float, slack: float) -> None:
    if seconds < stated - slack:
        raise InputError(
            f"The file is cut short (truncated): it holds {seconds:.2f} s of the {stated:.2f} s "
            f"that it states. {REMEDY}"
        )


def tags(source: IO[bytes]) -> dict[str, str]:
    """The text tags, under FFmpeg's names in lower case."""
    with suppress(InputError), _opened(source) as container:
        own = _track(container, None).metadata if container.format.name == "ogg" else {}
        found = {name.lower(): _text(value) for name, value in (container.metadata | own).items()}
        # AIFF has an author, and a comment in MP3 may be filed under its language.
        aliases = {name: "comment" for name in found if re.fullmatch(r"comment-\w{3}", name)} | {
            "author": "artist"
        }
        return {aliases[name]: text for name, text in found.items() if name in aliases} | found
    return {}


def _text(value: str) -> str:
    raw = value.encode("utf-8", "surrogateescape")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")


@contextmanager
def _opened(source: Any, **options: str) -> Iterator[Any]:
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


def _track(container: Any, number: int | None) -> Any:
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


def _pictures(container: Any) -> list[Any]:
    return [one for one in container.streams.video if not _marked(one, _COVER)]


def _choices(container: Any, stream: Any) -> list[str]:
    """What was left out in taking this track alone."""
    notes, places = [], [one.index for one in container.streams.audio]
    if len(places) > 1:
        notes.append(
            f"Audio track {places.index(stream.index) + 1} of {len(places)} was read. "
            "Choose another with --track, or with load(track=...)."
        )
    if pictures := _pictures(container):
        sound, picture = (float((one.start_time or 0) * one.time_base) for one in (stream, pictures[0]))
        if abs(sound - picture) > _IN_STEP_SECONDS:
            notes.append(
                f"The sound starts {abs(sound - picture):.2f} s {'after' if sound > picture else 'before'} "
                "the picture. Times are counted from the start of the sound."
            )
    return notes


class _Run:
    """Frames that follow each other with one rate and one number of channels."""

    def __init__(self, scratch: IO[bytes], first: Any) -> None:
        import av

        self.tape, self.frames = Tape(scratch, len(first.layout.channels), first.rate), 0
        self._convert = av.AudioResampler(format="dbl")  # interleaved: PyAV hands over at most seven planes

    def takes(self, frame: Any) -> bool:
        return (frame.rate, len(frame.layout.channels)) == (self.tape.rate, self.tape.channels)

    def add(self, frame: Any) -> None:
        self.frames += 1
        for one in self._convert.resample(frame):
            self.tape.append(one.to_ndarray().reshape(-1, self.tape.channels).T)


class _Reach:
    """How far any stream gets. A file's stated length is that of its longest, which may be the picture."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._latest: dict[int, int] = {}

    def add(self, packet: Any) -> None:
        if (start := packet.dts if packet.pts is None else packet.pts) is None:
            return
        # A packet that states no duration lasts as long as the one before it did.
        duration = packet.duration or max(0, start - self._latest.get(packet.stream.index, start))
        self._latest[packet.stream.index] = start
        self.seconds = max(self.seconds, float((start + duration) * packet.stream.time_base))
