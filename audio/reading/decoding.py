"""The bytes of an audio file as samples, each at its own time; or an error that says why that cannot be.

Each format has one decoder. That of uncompressed files and Ogg is libsndfile, since FFmpeg takes a big-endian WAV
for a little-endian one, and misses the length of Vorbis and the rate of Opus. That of all others is FFmpeg.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import IO

import numpy as np
import soundfile
import soxr
from mutagen import MutagenError
from mutagen.ogg import OggPage

from ..encoding import SPEAKERS, VORBIS_ORDER, Samples
from ..errors import InputError
from . import ffmpeg, track
from .section import Section
from .tape import BLOCK, Tape
from .track import REMEDY, Stretch

_PLAIN = ("wav", "w64", "aiff", "caf", "au", "nistsphere", "ogg", "")  # the last is unknown to FFmpeg
_TAG = re.compile(rb"\0?(ID3|TAG|APETAGEX|[\w ]{4}.{3}\0)", re.DOTALL)
_MOST_LOST_SECONDS = 600  # beyond the length of what is left
_MOST_NAMED = 5


class _Onwards(soundfile.SoundFile):
    """Otherwise each block ends with a seek, which could step over a missing page."""

    def seekable(self) -> bool:
        return False


def decode(content: Section, scratch: IO[bytes], number: int | None, notes: list[str]) -> Tape:
    """The samples of one track are kept in `scratch`. What the user should know is added to `notes`."""
    if not content:
        raise InputError(f"The file is empty. {REMEDY}")
    files = _ogg_chain(content, notes) if content.startswith(b"OggS") else _joined_waves(content)
    first, *others = stretches = [one for file in files for one in _stretches(file, scratch, number, notes)]
    if not others and not first.hole:
        first.tape.length = first.end
        return first.tape
    whole = _joined(stretches, scratch, notes)
    if whole.gaps:
        named = [
            f"{start / whole.rate:.2f} to {end / whole.rate:.2f} s" for start, end in whole.gaps[:_MOST_NAMED]
        ]
        more = f", and in {len(whole.gaps) - _MOST_NAMED} more places" * (len(whole.gaps) > _MOST_NAMED)
        notes.append(
            f"Sound is missing from {', '.join(named)}{more}. That is now a gap, which inpaint can fill."
        )
    return whole


def _stretches(file: Section, scratch: IO[bytes], number: int | None, notes: list[str]) -> list[Stretch]:
    if len(rest := _after_wave(file)) > 1024 and not _TAG.match(bytes(rest[:16])) and not rest.is_blank():
        notes.append(
            "The header states less than the file holds, as when a recorder stops early. All was read."
        )
        return track.decode(file, scratch, ffmpeg.Header(), number, notes, ignore_length="1")
    header, size = ffmpeg.header(file[:]), _wave_size(file) or 0
    track.check_duration(header.seconds)
    if not header.seconds and size > len(file) + 8 and not ffmpeg.is_placeholder(size):
        raise InputError(
            f"The file is cut short (truncated): it holds {len(file)} of the {size} bytes that it states. {REMEDY}"
        )
    if number not in (None, 1) or not _is_plain(file, header):
        return track.decode(file, scratch, header, number, notes)
    tape = _with_libsndfile(file, scratch, header)
    return [Stretch(tape, 0, len(tape))]


def _is_plain(file: Section, header: ffmpeg.Header) -> bool:
    """Whether it is libsndfile's to read: one track, in a container and a codec of its own, with a length."""
    if header.tracks == 1 and header.container in _PLAIN and not header.codec.startswith("mp"):
        with suppress(soundfile.LibsndfileError):
            found = soundfile.info(file[:])
            return found.format not in ("FLAC", "MP3") and 0 < found.frames < 2**40
    return False


def _with_libsndfile(file: Section, scratch: IO[bytes], header: ffmpeg.Header) -> Tape:
    with _Onwards(file[:]) as sound:
        track.check_form(sound.channels, sound.samplerate)
        track.check_duration(sound.frames / sound.samplerate)
        names = header.speakers
        if names and sound.format == "OGG":
            names = tuple(names[at] for at in VORBIS_ORDER.get(len(names), range(len(names))))
        tape = Tape(scratch, sound.channels, sound.samplerate, tuple(sorted(names, key=SPEAKERS.index)))
        order = np.argsort(list(map(SPEAKERS.index, names))) if names else slice(None)
        with suppress(soundfile.LibsndfileError):
            while len(block := sound.read(min(BLOCK, sound.frames - len(tape)), "float64", always_2d=True)):
                tape.append(block.T[order])
        if lost := sound.frames - len(tape):
            raise InputError(
                f"The file is truncated or damaged: {lost / tape.rate:.2f} s cannot be decoded. {REMEDY}"
            )
        track.check_length(
            tape.duration, header.seconds, (4096 if "ALAC" in sound.subtype else 8) / tape.rate
        )
    return tape


def _joined(stretches: list[Stretch], scratch: IO[bytes], notes: list[str]) -> Tape:
    rate = max(one.tape.rate for one in stretches)
    widest = max((one.tape for one in stretches), key=lambda one: one.channels)
    if any(one.tape.channels not in (1, widest.channels) for one in stretches):
        raise InputError("The number of channels changes within the file. Export each part as a WAV file.")
    if len({(one.tape.rate, one.tape.channels) for one in stretches}) > 1:
        notes.append(
            f"Its parts differ in rate or channels. All were brought to {rate} Hz and {widest.channels} channel(s)."
        )
    lost = sum(one.hole for one in stretches)
    left = sum((one.end - one.start) / one.tape.rate for one in stretches)
    if lost > left + _MOST_LOST_SECONDS:
        raise InputError(
            f"The file is damaged: its timestamps skip {lost:.0f} s, and it holds {left:.0f} s. {REMEDY}"
        )
    whole = Tape(scratch, widest.channels, rate, widest.layout)
    for stretch in stretches:
        whole.skip(round(stretch.hole * rate))
        for block in _blocks(stretch, rate):
            whole.append(np.broadcast_to(block, (whole.channels, block.shape[1])))
    return whole


def _blocks(stretch: Stretch, rate: int) -> Iterator[Samples]:
    tape = stretch.tape
    resampler = soxr.ResampleStream(tape.rate, rate, tape.channels, "float64", "VHQ")
    for start in range(stretch.start, stretch.end, BLOCK):
        block, last = tape.read(start, min(start + BLOCK, stretch.end)), start + BLOCK >= stretch.end
        yield block if tape.rate == rate else resampler.resample_chunk(block.T, last).T


def _ogg_chain(file: Section, notes: list[str]) -> list[Section]:
    """The whole files that follow each other in this one. A decoder would stop after the first, or skip a bad page."""
    reader, starts, before, end = file[:], [0], None, 0
    with suppress(EOFError, MutagenError):
        while (page := OggPage(reader)).write() == bytes(file[end : reader.tell()]):  # with its checksum
            if page.first and before is not None and not before.first:
                starts.append(end)
            before, end = page, reader.tell()
    marked = before is not None and before.last
    if end < len(file) and (not marked or b"OggS" in bytes(file[end:])):
        raise InputError(f"The file is cut short (truncated) or damaged after {end} bytes. {REMEDY}")
    if not marked:
        notes.append("The file has no end mark, so it may be cut short.")
    return [file[start:end] for start, end in zip(starts, [*starts[1:], None], strict=True)]


def _joined_waves(content: Section) -> list[Section]:
    files: list[Section] = []
    while (rest := _after_wave(content)).startswith(b"RIFF"):
        files, content = [*files, content[: -len(rest)]], rest
    return [*files, content]


def _after_wave(content: Section) -> Section:
    """What follows the end that a WAV file's header states. Both decoders would leave it out, and say nothing."""
    return content[_wave_size(content) or len(content) :] if content.startswith(b"R") else content[:0]


def _wave_size(content: Section) -> int | None:
    head = bytes(content[:28])
    sizes = {b"RIFFWAVE": head[4:8], b"RIFXWAVE": head[7:3:-1], b"RF64WAVE": head[20:28]}
    if head.startswith(b"riff"):  # Wave64
        return int.from_bytes(head[16:24], "little")
    return None if (size := sizes.get(head[:4] + head[8:12])) is None else 8 + int.from_bytes(size, "little")
