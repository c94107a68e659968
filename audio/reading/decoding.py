"""The bytes of an audio file as samples: all of them, or an error that says why not.

libsndfile reads uncompressed files and Ogg, where it keeps the exact length and Opus's original rate.
FFmpeg reads everything else, and whatever libsndfile cannot read whole.
"""

import re
from typing import IO

import numpy as np
import soundfile

from ..clip import resample
from ..encoding import VORBIS_ORDER
from ..errors import InputError
from . import ffmpeg
from .ffmpeg import REMEDY, Header
from .section import Section
from .tape import BLOCK, Tape

_PLAIN = ("wav", "w64", "aiff", "caf", "au", "nistsphere", "ogg", "")  # the last is unknown to FFmpeg
_BEGINS, _ENDS = 0x2, 0x4  # flags of an Ogg page
_TAG = re.compile(rb"\0?(ID3|TAG|APETAGEX|[\w ]{4}.{3}\0)", re.DOTALL)


class _Onwards(soundfile.SoundFile):
    """Otherwise each block ends with a seek, which could step over the hole of a damaged page."""

    def seekable(self) -> bool:
        return False


def decode(content: Section, scratch: IO[bytes], track: int | None, notes: list[str]) -> Tape:
    """The samples are kept in `scratch`. What the user should know of the reading is added to `notes`."""
    if not content:
        raise InputError(f"The file is empty. {REMEDY}")
    files = _ogg_chain(content, notes) if content.startswith(b"OggS") else _joined_waves(content)
    parts = [part for file in files for part in _one(file, scratch, track, notes)]
    if len(parts) == 1:
        return parts[0]
    rate, channels = max(part.rate for part in parts), max(part.channels for part in parts)
    if any(part.channels not in (1, channels) for part in parts):
        raise InputError("The number of channels changes within the file. Export each part as a WAV file.")
    if len({(part.rate, part.channels) for part in parts}) > 1:
        notes.append(
            f"Its parts differ in rate or channels. All were brought to {rate} Hz and {channels} channel(s)."
        )
    whole = Tape(scratch, channels, rate)
    for part in parts:
        for _, block in part.blocks() if part.rate == rate else [(0, resample(part.clip(), rate).samples)]:
            whole.append(np.broadcast_to(block, (channels, block.shape[-1])))
    return whole


def _one(content: Section, scratch: IO[bytes], track: int | None, notes: list[str]) -> list[Tape]:
    if len(rest := _after_wave(content)) > 1024 and not _TAG.match(bytes(rest[:16])) and not rest.is_blank():
        notes.append(
            "The header states less than the file holds, as when a recorder stops early. All was read."
        )
        return ffmpeg.decode(content, scratch, 0.0, track, notes, ignore_length="1")
    header = ffmpeg.header(content[:])
    alone = header.streams == 1 and track in (None, 1)
    if alone and header.container in _PLAIN and (part := _with_libsndfile(content, scratch, header)):
        return [part]
    return ffmpeg.decode(content, scratch, header.seconds, track, notes)


def _with_libsndfile(content: Section, scratch: IO[bytes], header: Header) -> Tape | None:
    try:
        with _Onwards(content[:]) as sound:
            _check_sizes(sound.extra_info)
            # In MPEG audio it would stop at a guessed length.
            if not 0 < sound.frames < 2**40 or header.codec.startswith("mp"):
                return None
            tape = Tape(scratch, sound.channels, sound.samplerate)
            turned = header.container == "ogg" and header.speakers and tape.channels in VORBIS_ORDER
            order = np.argsort(VORBIS_ORDER[tape.channels]) if turned else slice(None)
            while len(block := sound.read(min(BLOCK, sound.frames - len(tape)), "float64", always_2d=True)):
                tape.append(block.T[order])
            lost = sound.frames - len(tape)
    except soundfile.LibsndfileError:
        return None
    if (
        lost and header.container == "ogg"
    ):  # FFmpeg would close up the hole of a damaged page, and say nothing
        raise InputError(f"The file is damaged: {lost / tape.rate:.2f} s cannot be decoded. {REMEDY}")
    if header.container not in ("wav", "w64"):  # their count of samples is often wrong, and is not believed
        ffmpeg.check_length(tape.duration, header.seconds, 8 / tape.rate)
    return None if lost else tape


def _check_sizes(log: str) -> None:
    """libsndfile reads what there is of a WAV file that was cut, and tells only its log."""
    # Long tags can fill the log before it comes to the samples. The whole file's size must then do.
    chunks = "data|riff|Riff size" + ("" if re.search(r"(?m)^data :", log) else "|RIFF")
    sizes = re.findall(rf"(?m)^\s*(?:{chunks}) : (\d+) \(should be (\d+)\)", log)
    for stated, found in (map(int, pair) for pair in sizes):
        if found + 8 < stated and not ffmpeg.is_open_ended(stated):
            raise InputError(
                f"The file is cut short (truncated): it holds {found} of the {stated} bytes that it states. {REMEDY}"
            )


def _ogg_chain(file: Section, notes: list[str]) -> list[Section]:
    """The whole files that follow each other in this one."""
    content, starts, at, flags = bytes(file), [0], 0, _BEGINS
    while (page := content.find(b"OggS\0", at)) >= 0:
        body = page + 27 + sum(content[page + 26 : page + 27])
        if (at := body + sum(content[page + 27 : body])) > len(content):
            raise InputError(f"The file is cut short (truncated) within its last page. {REMEDY}")
        if content[page + 5] & _BEGINS and not flags & _BEGINS:
            starts.append(page)
        flags = content[page + 5]
    if not flags & _ENDS:
        notes.append("The file has no end mark, so it may be cut short.")
    return [file[start:end] for start, end in zip(starts, [*starts[1:], None], strict=True)]


def _joined_waves(content: Section) -> list[Section]:
    files: list[Section] = []
    while (rest := _after_wave(content)).startswith(b"RIFF"):
        files, content = [*files, content[: -len(rest)]], rest
    return [*files, content]


def _after_wave(content: Section) -> Section:
    """What follows the end that a WAV file's header states."""
    head = bytes(content[:28])
    size = {b"RIFFWAVE": head[4:8], b"RF64WAVE": head[20:28]}.get(head[:4] + head[8:12])
    return content[:0] if size is None else content[8 + int.from_bytes(size, "little") :]
