"""A file as ranges of bytes, wherever it lies."""

import io
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

Range = tuple[int, int]

HEAD_BYTES = 512


class ByteSource(ABC):
    """Holds no open file, so it needs no closing, threads may share it, and workers get a copy.

    Attributes
    ----------
    head
        The first `HEAD_BYTES`, which in a ROOT file hold its UUID and its size. Every read
        compares them, so that a file which is replaced during a run is noticed.
    """

    size: int
    head: bytes

    @abstractmethod
    def _fetch(self, ranges: Sequence[Range]) -> list[bytes]:
        """The ranges lie within the file, and may be empty."""

    def read_many(self, ranges: Sequence[Range]) -> list[bytes]:
        """A range that passes the end of the file comes short."""
        inside = [
            (start, min(stop, self.size)) if 0 <= start < min(stop, self.size) else (0, 0)
            for start, stop in ranges
        ]
        head, *blocks = self._fetch([(0, len(self.head)), *inside])
        if head != self.head:
            raise OSError("it was changed while it was being used")
        return blocks

    def read(self, start: int, stop: int) -> bytes:
        if 0 <= start <= stop <= len(self.head):
            return self.head[start:stop]
        return self.read_many([(start, stop)])[0]

    def stream(self) -> IO[bytes]:
        """A file object for libraries that want one."""
        return io.BufferedReader(_Stream(self), 1 << 16)


class LocalBytes(ByteSource):
    def __init__(self, path: str | Path) -> None:
        self._path = Path(path)
        with self._path.open("rb") as file:
            self.size = file.seek(0, io.SEEK_END)
        (self.head,) = self._fetch([(0, HEAD_BYTES)])

    def _fetch(self, ranges: Sequence[Range]) -> list[bytes]:
        blocks = []
        with self._path.open("rb") as file:
            for start, stop in ranges:
                file.seek(start)
                blocks.append(file.read(stop - start))
        return blocks


class _Stream(io.RawIOBase):
    def __init__(self, source: ByteSource) -> None:
        self._source = source
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + (0, self._position, self._source.size)[whence]
        if position < 0:
            raise OSError("a position lies before the start of the file")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        data = self._source.read(self._position, self._position + len(buffer))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def readall(self) -> bytes:
        data = self._source.read(self._position, self._source.size)
        self._position += len(data)
        return data
