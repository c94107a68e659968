"""Reading and writing audio files."""

import io
import re
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import soundfile
from jaxtyping import Float

from .clip import MAX_CHANNELS, Clip, gap_mask, resample
from .encoding import encode, encode_with_ffmpeg
from .errors import InputError
from .output import PathLike, check_output, whole_file

_ENCODINGS = {
    ".wav": ("WAV", "FLOAT"),
    ".aif": ("AIFF", "PCM_24"),
    ".aiff": ("AIFF", "PCM_24"),
    ".flac": ("FLAC", "PCM_24"),
    ".ogg": ("OGG", "VORBIS"),
    ".opus": ("OGG", "OPUS"),
    ".mp3": ("MP3", "MPEG_LAYER_III"),
    ".m4a": ("ipod", "aac"),
}
WRITABLE = tuple(_ENCODINGS)
# Only self-contained containers: a playlist would make FFmpeg open other files or addresses.
_CONTAINERS = "mov,mp4,m4a,aac,matroska,webm,ogg,mp3,wav,w64,aiff,caf,flac,asf,amr,wv"
_UNKNOWN_SIZE = 0x7FFF0000  # programs that write to a pipe put at least this in the header


def load(
    path: PathLike, *, rate: int | None = None, mono: bool = False, gaps: Iterable[tuple[float, float]] = ()
) -> Clip:
    """Read an audio file. The format is recognised from the content, whatever the extension.

    Args:
        path: WAV, RF64, AIFF, FLAC, Ogg, Opus, MP3, M4A, SPHERE and more.
        rate: Resample to this rate. By default the file's own is kept.
        mono: Average the channels.
        gaps: (start, end) in seconds of stretches that are missing. Samples there may be NaN.
    """
    file = Path(path)
    if file.is_dir():
        raise InputError(f"{file} is a folder. Give an audio file.")
    try:
        content = file.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}. Check the path.") from error
    try:
        if not content:
            raise InputError("The file is empty. Copy or export it again.")
        samples, file_rate = _decode(content)
        if samples.size == 0:
            raise InputError("The file holds no samples. Copy or export it again.")
        if len(samples) > min(samples.shape[1], MAX_CHANNELS):
            raise InputError(f"{len(samples)} channels of {samples.shape[1]} samples is not usable audio.")
        clip = Clip(samples, file_rate, gap_mask(gaps, samples.shape[1], file_rate), name=file.name)
    except InputError as error:
        raise InputError(f"{file}: {error}") from error
    clip = clip.mono() if mono else clip
    return clip if rate is None else resample(clip, rate)


def header(path: PathLike) -> tuple[float, int]:
    """The seconds and the rate that a file states, without decoding it. Zeros if it does not tell."""
    try:
        stated = soundfile.info(path)
    except (soundfile.LibsndfileError, TypeError, UnicodeError):
        return 0.0, 0
    return stated.duration if stated.frames < 2**40 else 0.0, stated.samplerate


def save(path: PathLike, clip: Clip) -> None:
    """Write a clip, whole or not at all, in the format that the extension names.

    WAV is 32-bit float and keeps values beyond ±1. Other formats limit them, with a warning.
    """
    container, encoding = audio_format(path)
    samples = clip.samples
    if encoding != "FLOAT" and (peak := np.abs(samples).max()) > 1:
        warnings.warn(f"{path}: a peak of {peak:.2f} was limited to ±1. WAV would keep it.", stacklevel=2)
        samples = np.clip(samples, -1.0, 1.0)
    try:
        content = (encode_with_ffmpeg if encoding == "aac" else encode)(
            samples, clip.rate, container, encoding
        )
    except soundfile.LibsndfileError as error:
        raise InputError(f"{path} cannot hold {clip!r}: {error.error_string} Save it as WAV.") from error
    with whole_file(path) as temporary:
        temporary.write_bytes(content)


def audio_format(path: PathLike) -> tuple[str, str]:
    """The container and encoding that `save` would use for `path`."""
    suffix = check_output(path).suffix.lower()
    if suffix not in _ENCODINGS:
        raise InputError(f"Cannot write audio to {path}. End the name with one of {', '.join(_ENCODINGS)}.")
    return _ENCODINGS[suffix]


def audio_files(folder: Path) -> list[Path]:
    """The files in and below a folder that are named like audio, in order."""
    suffixes = {*_ENCODINGS, ".sph", ".au", ".aifc", ".w64", ".rf64", ".caf", ".aac", ".oga", ".wave"}
    found = sorted(
        path for path in folder.rglob("[!.]*") if path.suffix.lower() in suffixes and path.is_file()
    )
    if not found:
        raise InputError(f"There are no audio files in {folder}. Check the path.")
    return found


def _decode(content: bytes) -> tuple[Float[np.ndarray, "channels time"], int]:
    try:
        sound = soundfile.SoundFile(io.BytesIO(content))
    except soundfile.LibsndfileError:
        return _decode_with_ffmpeg(content)
    truncated = InputError("The file is truncated or damaged. Copy or export it again.")
    with sound:
        if _header_promises_more(sound, content):
            raise truncated
        if sound.frames > 2**40:  # the header leaves the length open
            return _decode_with_ffmpeg(content)
        try:
            frames = sound.read(dtype="float64", always_2d=True)
        except soundfile.LibsndfileError as error:
            raise truncated from error
        # An MP3 file's length is only an estimate unless its first frame states it.
        stated = sound.format != "MP3" or re.search(b"Xing|Info", content[:8192])
        if stated and len(frames) < sound.frames:
            raise truncated
        return frames.T, sound.samplerate


def _header_promises_more(sound: soundfile.SoundFile, content: bytes) -> bool:
    """libsndfile reads what there is of a cut-off file, and tells only its log."""
    log = sound.extra_info
    if sound.format == "OGG":
        last_page = content.rfind(b"OggS\0")
        page = content[last_page : last_page + 27]
        if len(page) < 27:
            return True
        body = last_page + 27 + page[26]
        return body + sum(content[last_page + 27 : body]) > len(content)
    if sound.format == "NIST":
        count = re.search(rb"sample_count -i (\d+)", content[:1024])
        return count is not None and int(count[1]) > sound.frames
    sizes = re.findall(r"(?im)^\s*(?:data|SSND|Data Size|Riff size)\s*: (\d+) \(should be (\d+)\)", log)
    return any(int(found) + 8 < int(stated) < _UNKNOWN_SIZE for stated, found in sizes)


def _decode_with_ffmpeg(content: bytes) -> tuple[Float[np.ndarray, "channels time"], int]:
    import av  # slow to import, and few files need it

    try:
        with av.open(io.BytesIO(content), "r", options={"format_whitelist": _CONTAINERS}) as container:
            if not container.streams.audio:
                raise InputError("The file has no audio track. Give an audio file.")
            stream = container.streams.audio[0]
            to_float = av.AudioResampler(format="dblp")
            frames = [part for frame in container.decode(stream) for part in to_float.resample(frame)]
            if not frames:
                return np.empty((1, 0)), 1
            rate = frames[0].sample_rate
            samples = np.concatenate([frame.to_ndarray() for frame in frames], axis=1)
            if "mp4" in container.format.name and stream.duration and stream.time_base:
                # AAC pads its last frame; the container knows the true length.
                length = round(stream.duration * stream.time_base * rate)
                if samples.shape[1] < length - 4096:
                    raise InputError("The file is truncated or damaged. Copy or export it again.")
                samples = samples[:, :length]
            return samples, rate
    except (av.FFmpegError, OSError) as error:
        raise InputError(
            "This is not audio in a known format, or it is truncated or damaged. Export it as WAV or FLAC."
        ) from error
