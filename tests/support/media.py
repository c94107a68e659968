"""Audio and video files as FFmpeg writes them, and as FFmpeg alone reads them."""

import errno
import io
import itertools
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import av
import numpy as np


def tone(seconds=1.0, rate=48000, hz=1000.0, channels=1):
    """Each channel is 2 dB below the one before. Faint noise keeps a lossless codec's frames of one size."""
    count = round(seconds * rate)
    wave = np.sin(2 * np.pi * hz * np.arange(count) / rate) + np.random.default_rng(0).normal(0, 0.01, count)
    return 0.5 * 0.8 ** np.arange(channels)[:, None] * wave


def written(container, codec, *tracks, rate=48000, layout=None, tags=None, options=None, **more):
    """`more` may hold `pipe`, `picture` (its seconds), `delay` (of the sound) `default` (a track's index),
    and `skip` (at which second the timestamps jump, and by how many).
    """
    buffer = io.BytesIO()
    target = SimpleNamespace(write=buffer.write) if more.get("pipe") else buffer
    layout = layout or {1: "mono", 2: "stereo"}[len(tracks[0])]
    with av.open(target, "w", format=container, container_options=options or {}) as output:
        output.metadata.update(tags or {})
        streams = [output.add_stream(codec, rate, more.get("settings"), layout=layout) for _ in tracks]
        if "default" in more:
            streams[more["default"]].disposition = av.stream.Disposition.default
        if "picture" in more:
            video = output.add_stream("mpeg4", 5, width=16, height=16, pix_fmt="yuv420p")
            for index in range(round(5 * more["picture"])):
                frame = av.VideoFrame.from_ndarray(np.zeros((24, 16), np.uint8), "yuv420p")
                frame.pts = index
                output.mux(video.encode(frame))
            output.mux(video.encode())
        for stream, samples in zip(streams, tracks, strict=True):
            for start in range(0, samples.shape[1], 2048):
                block = samples[:, start : start + 2048].T.reshape(1, -1).astype("f4")
                frame = av.AudioFrame.from_ndarray(block, "flt", layout)
                frame.rate, frame.time_base = rate, Fraction(1, rate)
                frame.pts = start + round(more.get("delay", 0) * rate)
                output.mux(_skipping(stream.encode(frame), *more.get("skip", (0, 0))))
            output.mux(_skipping(stream.encode(), *more.get("skip", (0, 0))))
    return buffer.getvalue()


def _skipping(packets, at, jump):
    for packet in packets:
        if jump and packet.pts * packet.time_base >= at:
            packet.pts = packet.dts = packet.pts + round(jump / packet.time_base)
    return packets


def seconds(content):
    """All that FFmpeg decodes, passing over what it cannot, as its own command does."""
    total = 0.0
    lenient = {"metadata_errors": "replace"} if av.__version__.startswith("18.") else {}
    with av.open(io.BytesIO(content), **lenient) as container:
        for packet in container.demux(audio=0):
            try:
                total += sum(frame.samples / frame.rate for frame in packet.decode())
            except av.FFmpegError:
                continue
    return total


class _Full(io.FileIO):
    """Takes a header and no more."""

    def write(self, content):
        if self.tell() + len(content) > 100:
            raise OSError(errno.ENOSPC, "No space left on device")
        return super().write(content)


@contextmanager
def disk_full_at(count):
    """There is no room for the `count`th file that is opened for writing."""
    opened, numbers = Path.open, itertools.count(1)

    def opening(path, mode="r", *rest, **more):
        return (
            _Full(path, "w") if mode == "wb" and next(numbers) == count else opened(path, mode, *rest, **more)
        )

    with mock.patch.object(Path, "open", opening):
        yield
