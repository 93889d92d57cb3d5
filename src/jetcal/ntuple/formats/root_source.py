"""uproot reading from a `ByteSource`."""

import queue
from typing import Any

import numpy as np
import uproot
from uproot.source.chunk import Chunk, Source

from jetcal.base.byte_source import ByteSource, Range
from jetcal.base.root_records import is_seal_broken
from jetcal.ntuple.formats.bad_file import BadFileError, damaged


class _Source(Source):  # type: ignore[misc]
    def __init__(self, file_path: str, jetcal_bytes: ByteSource, **options: Any) -> None:
        super().__init__()
        self._bytes, self._file_path, self._num_bytes = jetcal_bytes, file_path, jetcal_bytes.size

    def chunk(self, start: int, stop: int) -> Any:
        return self.chunks([(start, stop)], queue.Queue())[0]

    def chunks(self, ranges: list[Range], notifications: queue.Queue[Any]) -> list[Any]:
        ranges = [(int(start), int(stop)) for start, stop in ranges]
        blocks = (
            [self._bytes.read(*ranges[0])] if len(ranges) == 1 else self._bytes.read_many(ranges)
        )
        chunks = [
            Chunk.wrap(self, np.frombuffer(block, np.uint8), start)
            for (start, _), block in zip(ranges, blocks, strict=True)
        ]
        for chunk in chunks:
            notifications.put(chunk)
        return chunks

    @property
    def closed(self) -> bool:
        return False

    def __exit__(self, *exception: object) -> None:
        """The `ByteSource` is closed by whoever opened it."""


def open_with_uproot(path: str, source: ByteSource, verify: bool = True) -> Any:
    """The `uproot.ReadOnlyFile`, once it is known to be whole."""
    # uproot would read a colon in the real name as the start of an object's path.
    file = uproot.ReadOnlyFile("file", array_cache=None, handler=_Source, jetcal_bytes=source)
    if source.size < file.fEND:
        raise BadFileError(
            f"{path} is truncated: it has {source.size} of {file.fEND} bytes; copy it again"
        )
    if verify and source.size > file.fEND and is_seal_broken(source):
        raise damaged(path, "its checksum does not match")
    return file
