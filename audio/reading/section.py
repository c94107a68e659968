"""A stretch of a file, read as if it were a file of its own."""

import io
from typing import IO, Any

_BLOCK = 2**20


class Section(io.RawIOBase):
    """Bytes `start` to `end` of a file. Slicing reads nothing, and gives a section that is at its own start."""

    def __init__(self, file: IO[bytes], start: int = 0, end: int | None = None) -> None:
        self._file, self._start, self._at = file, start, 0
        self._size = (file.seek(0, io.SEEK_END) if end is None else end) - start

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, part: slice) -> "Section":
        start, end, _ = part.indices(self._size)
        return Section(self._file, self._start + start, self._start + max(start, end))

    def __bytes__(self) -> bytes:
        self._file.seek(self._start)
        return self._file.read(self._size)

    def startswith(self, mark: bytes) -> bool:
        return bytes(self[: len(mark)]) == mark

    def is_blank(self) -> bool:
        return not any(bytes(self[at : at + _BLOCK]).strip(b"\0") for at in range(0, self._size, _BLOCK))

    def readinto(self, buffer: Any) -> int:
        found = bytes(self[self._at : self._at + len(buffer)])
        buffer[: len(found)] = found
        self._at += len(found)
        return len(found)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        """A damaged header can send a decoder before the start. An error in its callback would print a traceback."""
        place = offset + (0, self._at, self._size)[whence]
        self._at = place if 0 <= place < 2**63 else self._at
        return self._at
