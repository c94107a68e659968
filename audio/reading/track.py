"""One audio track, decoded by FFmpeg: the stretches that it gives, and how much is missing before each."""

from array import array
from itertools import pairwise
from typing import IO, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .. import limits
from ..encoding import SPEAKERS
from ..errors import InputError
from . import ffmpeg, timeline
from .ffmpeg import Header
from .section import Section
from .tape import Tape

REMEDY = "Copy or export it again."
# These have no timestamps. FFmpeg counts their frames, and so would close up a hole.
_COUNTED = ("mp3", "aac", "ac3", "eac3", "dts", "loas", "amr", "wav", "w64", "aiff", "au", "caf")
_STREAMS = ("mp3", "aac", "ac3", "eac3", "dts", "loas", "mpeg", "mpegts")  # they may begin and end anywhere
_FROM_ZERO = ("matroska,webm", "flv", "mov,mp4,m4a,3gp,3g2,mj2")
_EXACT = ("flac", "wv", "tta", "tak", "ape")  # these state their length to the sample
# An AVI file's index keeps a damaged chunk's place, and AAC's parser would hide the bytes that were skipped.
_OPTIONS = {"avi": {"fflags": "sortdts"}, "aac": {"fflags": "noparse+nofillin"}}
_TAGS = (b"ID3", b"TAG", b"APE", b"LYR")
_DELAY_SECONDS = 0.2  # the most by which an encoder sets the first frame back
_UNSURE_SECONDS = 0.5  # an MPEG stream stamps only some frames, and those between two losses may lie anywhere


class Stretch(NamedTuple):
    """Samples of a tape that follow `hole` seconds which were lost."""

    tape: Tape
    start: int
    end: int
    hole: float = 0.0


def decode(
    content: Section, scratch: IO[bytes], header: Header, number: int | None, notes: list[str], **options: str
) -> list[Stretch]:
    """All that the header states, or an error. What the user should know is added to `notes`."""
    stated = header.seconds
    with ffmpeg.opened(content[:], **_OPTIONS.get(header.container, {}), **options) as container:
        stream, kind = ffmpeg.track_of(container, number), container.format.name
        codec = stream.codec_context
        check_form(codec.channels, codec.sample_rate)
        notes += ffmpeg.choices(container, stream)
        frames = _Frames(scratch)
        frames.read(container, stream)
        if not frames.count:
            raise InputError(f"The file holds no samples, or is truncated or damaged. {REMEDY}")
        if kind in _COUNTED:
            holes = _holes_by_size(frames, content, notes)
        else:
            from_zero = kind in _FROM_ZERO and not ffmpeg.pictures(container)
            holes = _holes_by_time(frames, stream, from_zero and frames.stamps[0] < stated, notes)
        if not holes[0] and _starts_late(frames, container, content):
            notes.append(
                "Its start is missing or broken. Times are counted from the first sound that could be read."
            )
        stretches = frames.stretches(holes, reservoir=codec.name.startswith("mp"))
        seconds = sum(frames.lengths) + holes.sum()
        if "mp4" in kind and stream.duration:  # its index may follow the sound, where a pipe cannot reach it
            stated = float(stream.duration * stream.time_base)
            if 0 < seconds - stated < 0.05 + 2 * max(frames.lengths):  # the last frame was padded
                last = stretches[-1]
                stretches[-1] = last._replace(
                    end=max(last.start, last.end - round((seconds - stated) * last.tape.rate))
                )
        elif kind == "avi":  # each track has its own count, which takes in a late start
            stated = (
                float(stream.frames * stream.time_base) - np.nan_to_num(frames.stamps[0]) if stated else 0.0
            )
        elif kind not in (*_EXACT, *_COUNTED):  # the length is that of the longest track
            seconds = max(seconds, frames.reach)
        _check_end(frames, kind, codec.name.startswith("pcm"), seconds, stated, notes)
        return stretches


def check_form(channels: int, rate: int) -> None:
    limits.at_most("channels", channels, limits.CHANNELS, "Export those that you need.")
    limits.at_most("samples a second", rate, limits.RATE, "Resample it.")


def check_duration(seconds: float) -> None:
    limits.at_most("seconds of sound", seconds, limits.SECONDS, "Cut the recording into parts.")


def check_length(seconds: float, stated: float, slack: float) -> None:
    if seconds < stated - slack:
        raise InputError(
            f"The file is cut short (truncated): it holds {seconds:.2f} s of the {stated:.2f} s "
            f"that it states. {REMEDY}"
        )


def _starts_late(frames: "_Frames", container: Any, content: Section) -> bool:
    if (kind := container.format.name) in _STREAMS:
        return 0 in frames.faults or (
            kind in ("aac", "ac3") and frames.starts[0] > 0 and not content.startswith(b"ID3")
        )
    return (
        kind in (*_FROM_ZERO, "asf") and not ffmpeg.pictures(container) and frames.stamps[0] > _DELAY_SECONDS
    )


def _check_end(
    frames: "_Frames", kind: str, pcm: bool, seconds: float, stated: float, notes: list[str]
) -> None:
    """A small shortfall gets a warning, since encoders miscount by a frame, and muxers by the encoder's delay."""
    frame, counted = max(frames.lengths), kind in (*_COUNTED, "avi")
    exact = kind in _EXACT or (pcm and kind in _COUNTED)
    check_length(seconds, stated, 1e-4 if exact else 1.5 * frame if counted else 0.05 + 2 * frame)
    if frames.count in frames.faults:
        if kind not in _STREAMS:
            raise InputError(f"The file is truncated or damaged at {seconds:.2f} s. {REMEDY}")
        notes.append(f"Its last frame, at {seconds:.2f} s, is broken. It may be cut short.")
    elif "mp4" not in kind and stated - seconds > 0.003 + 0.75 * frame * (counted and not pcm):
        doubt = "its times may be off by as much" if counted else "it may be cut short"
        notes.append(f"It holds {1000 * (stated - seconds):.0f} ms less than it states, so {doubt}.")


def _holes_by_time(
    frames: "_Frames", stream: Any, from_zero: bool, notes: list[str]
) -> Float[np.ndarray, "frames"]:
    tick, lengths = min(float(stream.time_base), 0.001), np.array(frames.lengths)
    found = timeline.of(np.array(frames.stamps), lengths, tick)
    if from_zero and frames.stamps[0] > ffmpeg.IN_STEP_SECONDS:
        found.holes[0] = timeline.in_whole_frames(frames.stamps[0], lengths, tick)
    elif (
        0 in frames.faults
        and (late := frames.stamps[0] - float((stream.start_time or 0) * stream.time_base)) > tick
    ):
        found.holes[0] = timeline.in_whole_frames(late, lengths, tick)
    if found.returns and found.holes.any():
        raise InputError(f"The file is damaged: its timestamps jump both ways. {REMEDY}")
    if found.returns:
        notes.append("Its timestamps start again, as where files are joined. The parts were put end to end.")
    return found.holes


def _holes_by_size(frames: "_Frames", content: Section, notes: list[str]) -> Float[np.ndarray, "frames"]:
    """Bytes that gave no sound tell how much was lost only if every frame has one size."""
    holes, starts, ends = np.zeros(frames.count), np.array(frames.starts), np.array(frames.ends)
    sizes = (ends - starts)[1:-1]
    size = int(np.median(sizes)) if len(sizes) and np.ptp(np.quantile(sizes, [0.02, 0.98])) <= 2 else 0
    if size:  # a decoder may take the first frame of a packet, and pass over the rest
        ends = np.where(ends - starts > 1.5 * size, starts + size, ends)
    for index in np.flatnonzero((starts[1:] > ends[:-1]) & (ends[:-1] > 0)) + 1:
        at, skipped = sum(frames.lengths[:index]), content[ends[index - 1] : starts[index]]
        if bytes(skipped[:3]) in _TAGS:
            notes.append(f"A tag was passed over at {at:.2f} s, as where files are joined.")
        elif size:
            holes[index] = round(len(skipped) / size) * frames.lengths[index]
        else:
            raise InputError(
                f"The file is damaged at {at:.2f} s, and does not tell how much was lost. {REMEDY}"
            )
    return holes


def _is_broken(packet: Any, kind: str) -> bool:
    """Some decoders skip what is no frame, and say nothing."""
    mpeg = packet.size > 0 and packet.stream.codec_context.name.startswith(("mp", "ac3"))
    zeros = mpeg and memoryview(packet)[0] == 0
    # The last packet of an uncompressed file that was streamed is short by right.
    return zeros or (packet.is_corrupt and (kind in _STREAMS or kind not in _COUNTED))


class _Frames:
    """Every frame that could be decoded, in a tape for each rate and number of channels in turn.

    Attributes:
        stamps, lengths: Of each frame, in seconds.
        starts, ends: The bytes that each came from.
        faults: The frames before which something could not be decoded.
        reach: How far any track gets, in seconds.
    """

    def __init__(self, scratch: IO[bytes]) -> None:
        self._scratch, self._tapes = scratch, dict[int, Tape]()  # by their first frame
        self.stamps, self.lengths, self.starts, self.ends = array("d"), array("d"), array("q"), array("q")
        self.faults, self.reach, self._seconds = set[int](), 0.0, 0.0
        self._latest, self._earliest, self._converters = dict[int, int](), 0.0, dict[Any, Any]()

    @property
    def count(self) -> int:
        return len(self.lengths)

    def read(self, container: Any, stream: Any) -> None:
        import av  # slow to import

        kind, codec = container.format.name, stream.codec_context
        codec.options = {"err_detect": "crccheck+explode"} if codec.name in ("flac", "wavpack") else {}
        for packet in container.demux():
            self._extend_reach(packet)
            if packet.stream.index != stream.index:
                continue
            if _is_broken(packet, kind):
                self.faults.add(self.count)
                continue
            try:
                for frame in packet.decode():
                    self._add(frame, packet, float(stream.time_base))
            except av.FFmpegError:
                self.faults.add(self.count)
        if len(self._tapes) > 1:
            self._drop_stray()

    def stretches(self, holes: Float[np.ndarray, "frames"], reservoir: bool) -> list[Stretch]:
        """With a `reservoir`, as in MP3, a frame leans on those before it, so the first after a hole is lost too."""
        lost = np.flatnonzero(holes).tolist()
        edges, found, at = sorted({*self._tapes, *lost, self.count}), [], 0
        tape = self._tapes[0]
        for first, end in pairwise(edges):
            tape, at = (self._tapes[first], 0) if first in self._tapes else (tape, at)
            seconds = sum(self.lengths[first:end])
            unsure = first in self.faults and holes[first] and end < self.count and holes[end]
            skipped = self.lengths[first] if reservoir and holes[first] else 0.0
            skipped = seconds if unsure and seconds < _UNSURE_SECONDS else skipped
            start, at = at + round(skipped * tape.rate), at + round(seconds * tape.rate)
            found.append(Stretch(tape, start, at, holes[first] + skipped))
        return found

    def _add(self, frame: Any, packet: Any, tick: float) -> None:
        import av

        names, form = ffmpeg.speakers(frame.layout), (frame.rate, len(frame.layout.channels))
        if self._tapes and form != (self._tape.rate, self._tape.channels):
            self._drop_stray()
        if not self._tapes or form != (self._tape.rate, self._tape.channels):
            layout = tuple(sorted(names, key=SPEAKERS.index))
            self._tapes[self.count] = Tape(self._scratch, form[1], frame.rate, layout)
        if (kind := (*form, frame.format.name, frame.layout.name)) not in self._converters:
            self._converters[kind] = av.AudioResampler(format="dbl")  # PyAV hands over at most seven planes
        tape = self._tape
        order = np.argsort(list(map(SPEAKERS.index, names))) if names else slice(None)
        for one in self._converters[kind].resample(frame):
            tape.append(one.to_ndarray().reshape(-1, tape.channels).T[order])
        self.stamps.append(np.nan if frame.pts is None else frame.pts * tick)
        self.lengths.append(frame.samples / frame.rate)
        self.starts.append(packet.pos or 0)
        self.ends.append(0 if packet.pos is None else packet.pos + packet.size)
        self._seconds += self.lengths[-1]
        check_duration(self._seconds)

    @property
    def _tape(self) -> Tape:
        return next(reversed(self._tapes.values()))

    def _drop_stray(self) -> None:
        """Damage, or a tag between joined streams, can hold bytes that pass for a frame or two of another format."""
        if self.count - (first := max(self._tapes)) <= 2:
            del self._tapes[first]
            for column in (self.stamps, self.lengths, self.starts, self.ends):
                del column[first:]
            self.faults = {min(one, first) for one in self.faults} | {first}

    def _extend_reach(self, packet: Any) -> None:
        if (start := packet.dts if packet.pts is None else packet.pts) is None:
            return
        # A packet that states no duration lasts as long as the one before it did.
        duration = packet.duration or max(0, start - self._latest.get(packet.stream.index, start))
        self._latest[packet.stream.index] = start
        tick = float(packet.stream.time_base)
        self._earliest = min(self._earliest, start * tick)  # an encoder's delay lies before zero
        self.reach = max(self.reach, (start + duration) * tick - self._earliest)
