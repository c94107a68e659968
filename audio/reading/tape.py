"""Decoded samples in a scratch file, so that a recording need not fit in memory."""

import io
from collections.abc import Iterator
from typing import IO

import numpy as np
from jaxtyping import Bool

from ..clip import Clip
from ..encoding import Samples
from ..errors import InputError

BLOCK = 2**16  # samples of each channel


class Tape:
    """A recording. Tapes can share a file, in memory or on disk, and only the last that was written to may grow."""

    def __init__(self, file: IO[bytes], channels: int, rate: int, layout: tuple[str, ...] = ()) -> None:
        self._file, self._start = file, file.seek(0, io.SEEK_END)
        self.channels, self.rate, self.length = channels, rate, 0
        self.layout, self.gaps = layout, list[tuple[int, int]]()

    def __len__(self) -> int:
        return self.length

    @property
    def duration(self) -> float:
        return self.length / self.rate

    def append(self, samples: Samples) -> None:
        try:
            self._seek(self.length)
            self._file.write(np.asarray(samples.T, np.float64).tobytes())
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"Its samples cannot be kept in a scratch file beside the output: {error.strerror or error}."
            ) from error
        self.length += samples.shape[1]

    def skip(self, count: int) -> None:
        """Add a gap."""
        if count:
            joined = bool(self.gaps) and self.gaps[-1][1] == self.length
            self.gaps.append((self.gaps.pop()[0] if joined else self.length, self.length + count))
        for start in range(0, count, BLOCK):
            self.append(np.zeros((self.channels, min(BLOCK, count - start))))

    def read(self, start: int = 0, end: int | None = None) -> Samples:
        count = (self.length if end is None else min(end, self.length)) - start
        self._seek(start)
        return np.frombuffer(self._file.read(8 * self.channels * count)).reshape(count, self.channels).T

    def blocks(self) -> Iterator[tuple[int, Samples]]:
        """All of it, with the sample at which each block starts."""
        return ((start, self.read(start, start + BLOCK)) for start in range(0, self.length, BLOCK))

    def mask(self, start: int = 0, end: int | None = None) -> Bool[np.ndarray, "time"]:
        observed = np.ones((self.length if end is None else end) - start, bool)
        for first, last in self.gaps:
            observed[max(0, first - start) : max(0, last - start)] = False
        return observed

    def clip(self, start: int = 0, end: int | None = None) -> Clip:
        samples = self.read(start, end)
        return Clip(samples, self.rate, self.mask(start, start + samples.shape[1]), layout=self.layout)

    def _seek(self, sample: int) -> None:
        self._file.seek(self._start + 8 * self.channels * sample)
