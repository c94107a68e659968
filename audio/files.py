"""Reading and writing audio files."""

import io
import shutil
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

import numpy as np

from .clip import Clip, check_finite, gap_mask, resample
from .encoding import SPEAKERS, WRITABLE, Format, Samples, Write, encode, encoder, format_for
from .errors import InputError, whole_number
from .output import PathLike, blaming, check_output, nearest_folder, whole_file
from .reading import ffmpeg
from .reading.decoding import decode
from .reading.section import Section
from .reading.tape import BLOCK, Tape

_SOUND = (
    "aac ac3 adts aifc amr ape au bwf caf dsf dts eac3 ec3 m4b m4r mka mp2 mpc mpga nist oga rf64 shn snd sph "
    "spx tak tta w64 wave weba wma wv"
)
_VIDEO = "3g2 3gp 3gpp asf avi dv flv m2ts m4v mkv mov mp4 mpeg mpg mts mxf ogv ra rm ts vob webm wmv wtv"
_MOST_NAMED = 20
_READABLE = {*WRITABLE, *(f".{suffix}" for suffix in f"{_SOUND} {_VIDEO}".split())}


def load(
    path: PathLike,
    *,
    rate: int | None = None,
    mono: bool = False,
    gaps: Iterable[tuple[float, float]] = (),
    track: int | None = None,
) -> Clip:
    """Read an audio file, or the sound of a video. The format is recognised from the content.

    Sound that was lost within the file becomes a gap, with a warning. A file that is cut short, or that does not tell
    how much it lost, is an error. Channels come in WAV's order.

    Args:
        path: WAV, RF64, AIFF, FLAC, Ogg, Opus, MP3, M4A, SPHERE, MP4, MKV and more.
        rate: Resample to this rate. By default the file's own is kept.
        mono: Mix the channels, as `Clip.mono` does.
        gaps: (start, end) in seconds of stretches that are missing. Samples there may be NaN.
        track: Which audio track, counted from 1. By default the one that a player would choose.
    """
    with _decoded(path, track, io.BytesIO) as tape:
        mask = tape.mask() & gap_mask(gaps, len(tape), tape.rate)
        clip = Clip(tape.read(), tape.rate, mask, name=Path(path).name, layout=tape.layout)
    clip = clip.mono() if mono else clip
    return clip if rate is None else resample(clip, rate)


@contextmanager
def on_disk(path: PathLike, beside: PathLike, track: int | None = None) -> Iterator[Tape]:
    """As `load`, for a recording that need not fit in memory. Its samples go to a nameless file near `beside`."""
    with ExitStack() as scratch:
        folder = nearest_folder(Path(beside))  # the system's own folder for such files may be in memory
        with _decoded(path, track, lambda: scratch.enter_context(TemporaryFile(dir=folder))) as tape:
            for start, block in tape.blocks():
                check_finite(block, tape.rate, start)
        yield tape


@contextmanager
def _decoded(path: PathLike, track: int | None, scratch: Callable[[], IO[bytes]]) -> Iterator[Tape]:
    """Errors within name the file, and what the user should know of the reading is told if there are none."""
    notes: list[str] = []
    with _opened(path) as source:
        if not (file := source).seekable():
            shutil.copyfileobj(source, file := scratch())
        try:
            tape = decode(
                Section(file), scratch(), None if track is None else whole_number("track", track), notes
            )
            if tape.channels > len(tape):
                raise InputError(f"{tape.channels} channels of {len(tape)} samples is not usable audio.")
            yield tape
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
    for note in dict.fromkeys(notes):
        warnings.warn(f"{path}: {note}", stacklevel=4)


def header(path: PathLike) -> tuple[float, int]:
    """The seconds and the rate that a file states, without decoding it. Zeros if it does not tell."""
    if not Path(path).is_file():
        return 0.0, 0
    with _opened(path) as source:
        return ffmpeg.header(source)[:2]


def save(path: PathLike, clip: Any, *, bits: int | None = None, tags_from: PathLike | None = None) -> None:
    """Write a clip, whole or not at all, in the format that the extension names.

    WAV is 32-bit float and keeps values beyond ±1. Other formats and depths limit them, with a warning.

    Opus takes rates of 8, 12, 16, 24 and 48 kHz. MP3 takes two channels and up to 48 kHz, and FLAC and M4A eight
    channels. A WAV of over 4 GB is written as RF64. A symbolic link is written through, and a pipe or a device is
    refused.

    Args:
        clip: A `Clip`, or a `Signal`, whose mean is written.
        bits: 16 or 24 for integers, or 32 for floats, in WAV, AIFF and FLAC. The last two have 24 by default.
        tags_from: An audio file whose title, artist, album, date, genre, track, comment and copyright to copy.
    """
    if not isinstance(sound := clip if isinstance(clip, Clip) else getattr(clip, "clip", None), Clip):
        raise InputError(
            f"save takes a path and then a Clip or a Signal, not a {type(clip).__name__}. "
            "Give an array its rate with Clip(samples, rate)."
        )
    with writer(path, sound.channels, len(sound), sound.rate, bits, tags_from, sound.layout) as write:
        write(np.atleast_2d(sound.samples))


@contextmanager
def writer(
    path: PathLike,
    channels: int,
    length: int,
    rate: int,
    bits: int | None = None,
    tags_from: PathLike | None = None,
    layout: tuple[str, ...] = (),
) -> Iterator[Write]:
    """As `save`, for samples that come a stretch at a time. The file appears once the block has succeeded."""
    form, tags, peak, written = audio_format(path, channels, length, rate, bits, layout), {}, 0.0, 0
    order = np.argsort([SPEAKERS.index(name) for name in layout]) if layout else slice(None)
    if tags_from is not None and not Path(tags_from).is_fifo():  # a pipe can be read only once
        with _opened(tags_from) as source:
            tags = ffmpeg.tags(source)

    def write(samples: Samples) -> None:
        nonlocal peak, written
        for block in np.split(samples, range(BLOCK, samples.shape[1], BLOCK), axis=1):
            check_finite(block, rate, written)
            peak, written = max(peak, np.abs(block).max(initial=0)), written + block.shape[1]
            with blaming(path):  # several files may be open, and the innermost would take the blame
                put(block[order] if form.bits == 32 else np.clip(block[order], -1.0, 1.0))

    with (
        whole_file(path) as temporary,
        temporary.open("wb") as file,
        encoder(file, channels, rate, form, tags) as put,
    ):
        yield write
        if form.bits != 32 and peak > 1:
            warnings.warn(
                f"{path}: a peak of {peak:.2f} was limited to ±1. Float WAV would keep it.", stacklevel=4
            )


def audio_format(
    path: PathLike,
    channels: int,
    length: int,
    rate: int,
    bits: int | None = None,
    layout: tuple[str, ...] = (),
) -> Format:
    """The format that `save` would use. It is tried on a moment of silence, so a command can ask before its work."""
    suffix = check_output(path).suffix.lower()
    if suffix not in WRITABLE:
        raise InputError(f"Cannot write audio to {path}. End the name with one of {', '.join(WRITABLE)}.")
    # The lossy codecs take a single surround pair to be at the back.
    turned = suffix in (".opus", ".m4a") and not {"BL", "BC"} & set(layout)
    named = _roles(layout) if turned else layout
    try:
        form = format_for(suffix, channels, length, bits, "+".join(sorted(named, key=SPEAKERS.index)))
        encode(np.zeros((channels, 64)), rate, form)
        if layout and not _keeps(form, rate, tuple(sorted(named, key=SPEAKERS.index))):
            raise InputError(f"It has no layout {' '.join(layout)}. Save it as WAV.")
    except InputError as error:
        raise InputError(
            f"{path} cannot hold {length / rate:.3f} s of {channels} channel(s) at {rate} Hz: {error}"
        ) from error
    return form


def _keeps(form: Format, rate: int, layout: tuple[str, ...]) -> bool:
    """An encoder may take a layout and then mislabel it, so a low tone is tried at another level in each channel."""
    tones = np.outer(0.5 * 0.85 ** np.arange(len(layout)), np.sin(0.008 * np.arange(8192)))
    held = decode(Section(io.BytesIO(encode(tones, rate, form))), io.BytesIO(), None, [])
    return _roles(held.layout) == _roles(layout) and np.allclose(held.read().std(1), tones.std(1), rtol=0.07)


def _roles(layout: tuple[str, ...]) -> list[str]:
    """Formats differ over whether the only surround pair is at the side or at the back."""
    return sorted(name.replace("S", "B") for name in layout)


def is_named_like_audio(path: Path) -> bool:
    return path.suffix.lower() in _READABLE and not path.name.startswith("._")


def listing(folder: Path) -> tuple[list[Path], list[Path]]:
    """In and below a folder: the files that are named like audio or video, and the others. Both are in order."""
    found, others = [], []
    for path in sorted(folder.rglob("*")):
        sound = is_named_like_audio(path)
        if sound and path.is_file() and not path.name.startswith("."):
            found.append(path)
        elif path.is_symlink() or path.is_file():
            # The hidden files of a system or a program are nobody's recordings.
            others += [path] * (sound or not any(one[0] == "." for one in path.relative_to(folder).parts))
    if not found:
        raise InputError(
            f"There are no audio files in {folder}. Check the path, or name the files one by one."
        )
    return found, others


def audio_files(folder: Path) -> list[Path]:
    """The first list of `listing`, with a warning that names the second."""
    found, others = listing(folder)
    if others:
        named = ", ".join(map(str, others[:_MOST_NAMED]))
        more = f", and {len(others) - _MOST_NAMED} more" if len(others) > _MOST_NAMED else ""
        warnings.warn(f"Left out, as hidden or not named like audio: {named}{more}.", stacklevel=2)
    return found


@contextmanager
def _opened(path: PathLike) -> Iterator[IO[bytes]]:
    if Path(path).is_dir():
        raise InputError(f"{path} is a folder. Give an audio file.")
    try:
        with open(path, "rb") as source:
            yield source
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
