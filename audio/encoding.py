"""Samples as the bytes of an audio file."""

import io
from typing import Any

import numpy as np
import soundfile
from jaxtyping import Float

from .errors import InputError


def encode(samples: Float[np.ndarray, "*channels time"], rate: int, container: str, encoding: str) -> bytes:
    buffer, frames = io.BytesIO(), np.atleast_2d(samples).T
    with soundfile.SoundFile(buffer, "w", rate, frames.shape[1], encoding, format=container) as sound:
        # libsndfile's Vorbis encoder puts a whole write on the stack, so long ones crash it.
        for start in range(0, len(frames), 2**15):
            sound.write(frames[start : start + 2**15])
    return buffer.getvalue()


def encode_with_ffmpeg(
    samples: Float[np.ndarray, "*channels time"], rate: int, container: str, encoding: str
) -> bytes:
    import av  # slow to import

    buffer, planes = io.BytesIO(), np.atleast_2d(samples).astype(np.float32)
    layout = {1: "mono", 2: "stereo"}.get(len(planes), f"{len(planes)}c")
    try:
        # By default the length is kept only to the millisecond.
        with av.open(buffer, "w", format=container, options={"movie_timescale": str(rate)}) as output:
            stream: Any = output.add_stream(
                encoding, rate=rate, layout=layout, options={"b": str(len(planes) * min(128_000, 4 * rate))}
            )
            for start in range(0, planes.shape[1], 2**15):
                frame = av.AudioFrame.from_ndarray(
                    np.ascontiguousarray(planes[:, start : start + 2**15]), "fltp", layout
                )
                frame.rate, frame.pts = rate, start
                output.mux(stream.encode(frame))
            output.mux(stream.encode())
    except (av.FFmpegError, ValueError) as error:
        raise InputError(f"M4A cannot hold {len(planes)} channel(s) at {rate} Hz. Save it as WAV.") from error
    return buffer.getvalue()
