"""The bytes of an audio file as samples: all of them, or an error that says why not.

libsndfile reads uncompressed files and Ogg, where it keeps the exact length and Opus's original rate.
FFmpeg reads everything else, and whatever libsndfile cannot read whole.
"""

import io
import re

import numpy as np
import soundfile

from . import ffmpeg
from .clip import Clip, resample
from .encoding import VORBIS_ORDER
from .errors import InputError
from .ffmpeg import REMEDY, Header, Part

_PLAIN = ("wav", "w64", "aiff", "caf", "au", "nistsphere", "ogg", "")  # the last is unknown to FFmpeg
_BEGINS, _ENDS = 0x2, 0x4  # flags of an Ogg page
_TAG = re.compile(rb"\0?(ID3|TAG|APETAGEX|[\w ]{4}.{3}\0)", re.DOTALL)


class _Bounded(io.BytesIO):
    """A damaged header can send libsndfile before the start, and an error in its callback prints a traceback."""

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        try:
            return super().seek(offset, whence)
        except (ValueError, OverflowError):
            return self.tell()


def decode(content: bytes, track: int | None, notes: list[str]) -> Part:
    """What the user should know of the reading is added to `notes`."""
    if not content:
        raise InputError(f"The file is empty. {REMEDY}")
    files = _ogg_chain(content, notes) if content.startswith(b"OggS") else _joined_waves(content)
    parts = [part for file in files for part in _one(file, track, notes)]
    if len(parts) == 1:
        return parts[0]
    rate, channels = max(part.rate for part in parts), max(len(part.samples) for part in parts)
    if any(len(part.samples) not in (1, channels) for part in parts):
        raise InputError("The number of channels changes within the file. Export each part as a WAV file.")
    if len({(part.rate, len(part.samples)) for part in parts}) > 1:
        notes.append(
            f"Its parts differ in rate or channels. All were brought to {rate} Hz and {channels} channel(s)."
        )
    alike = [resample(Clip(*part), rate).samples for part in parts]
    return Part(np.hstack([np.broadcast_to(one, (channels, one.shape[-1])) for one in alike]), rate)


def _one(content: bytes, track: int | None, notes: list[str]) -> list[Part]:
    if len(rest := _after_wave(content)) > 1024 and not _TAG.match(rest) and rest.strip(b"\0"):
        notes.append(
            "The header states less than the file holds, as when a recorder stops early. All was read."
        )
        return ffmpeg.decode(content, 0.0, track, notes, ignore_length="1")
    header = ffmpeg.header(io.BytesIO(content))
    alone = header.streams == 1 and track in (None, 1)
    if alone and header.container in _PLAIN and (part := _with_libsndfile(content, header)):
        return [part]
    return ffmpeg.decode(content, header.seconds, track, notes)


def _with_libsndfile(content: bytes, header: Header) -> Part | None:
    try:
        with soundfile.SoundFile(_Bounded(content)) as sound:
            _check_sizes(sound.extra_info)
            # In MPEG audio it would stop at a guessed length.
            if not 0 < sound.frames < 2**40 or header.codec.startswith("mp"):
                return None
            samples, rate = sound.read(sound.frames, "float64", always_2d=True).T, sound.samplerate
            lost = sound.frames - samples.shape[1]
    except soundfile.LibsndfileError:
        return None
    if header.container == "ogg":
        if lost:  # FFmpeg would close up the hole of a damaged page, and say nothing
            raise InputError(f"The file is damaged: {lost / rate:.2f} s cannot be decoded. {REMEDY}")
        if header.speakers and len(samples) in VORBIS_ORDER:
            samples = samples[np.argsort(VORBIS_ORDER[len(samples)])]
    if header.container not in ("wav", "w64"):  # their count of samples is often wrong, and is not believed
        ffmpeg.check_length(samples.shape[1] / rate, header.seconds, 8 / rate)
    return None if lost else Part(samples, rate)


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


def _ogg_chain(content: bytes, notes: list[str]) -> list[bytes]:
    """The whole files that follow each other in this one."""
    starts, at, flags = [0], 0, _BEGINS
    while (page := content.find(b"OggS\0", at)) >= 0:
        body = page + 27 + sum(content[page + 26 : page + 27])
        if (at := body + sum(content[page + 27 : body])) > len(content):
            raise InputError(f"The file is cut short (truncated) within its last page. {REMEDY}")
        if content[page + 5] & _BEGINS and not flags & _BEGINS:
            starts.append(page)
        flags = content[page + 5]
    if not flags & _ENDS:
        notes.append("The file has no end mark, so it may be cut short.")
    return [content[start:end] for start, end in zip(starts, [*starts[1:], None], strict=True)]


def _joined_waves(content: bytes) -> list[bytes]:
    files: list[bytes] = []
    while (rest := _after_wave(content)).startswith(b"RIFF"):
        files, content = [*files, content[: -len(rest)]], rest
    return [*files, content]


def _after_wave(content: bytes) -> bytes:
    """What follows the end that a WAV file's header states."""
    size = {b"RIFFWAVE": content[4:8], b"RF64WAVE": content[20:28]}.get(content[:4] + content[8:12])
    return b"" if size is None else content[8 + int.from_bytes(size, "little") :]
