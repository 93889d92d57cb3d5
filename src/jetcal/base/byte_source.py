"""A file as ranges of bytes, wherever it lies."""

import io
import threading
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

Range = tuple[int, int]


class ByteSource(ABC):
    """Safe to read from several threads. A range that passes the end of the file comes short."""

    size: int

    @abstractmethod
    def read(self, start: int, stop: int) -> bytes: ...

    def read_many(self, ranges: Sequence[Range]) -> list[bytes]:
        return [self.read(start, stop) for start, stop in ranges]

    @abstractmethod
    def close(self) -> None: ...

    def stream(self) -> IO[bytes]:
        """A file object for libraries that want one. Closing it leaves the source open."""
        return io.BufferedReader(_Stream(self), 1 << 16)


class LocalBytes(ByteSource):
    def __init__(self, path: str | Path) -> None:
        self._file, self._lock = Path(path).open("rb", buffering=0), threading.Lock()  # noqa: SIM115
        try:
            self.size = self._file.seek(0, io.SEEK_END)
        except OSError:
            self._file.close()
            raise

    def read(self, start: int, stop: int) -> bytes:
        wanted, parts = min(stop, self.size) - start, []
        if start < 0 or wanted <= 0:
            return b""
        with self._lock:
            self._file.seek(start)
            while wanted and (part := self._file.read(wanted)):  # One call gives 2 GB at most.
                parts.append(part)
                wanted -= len(part)
        return b"".join(parts)

    def close(self) -> None:
        self._file.close()


class _Stream(io.RawIOBase):
    def __init__(self, source: ByteSource) -> None:
        self._source, self._position = source, 0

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
