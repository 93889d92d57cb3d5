"""The branches of a TTree, each built only when it is used.

uproot builds all of them at once, which takes a second for the 1,500 of a NanoAOD file. Here their
names are skimmed from the tree's record by its byte counts, and uproot builds the few that are
asked for. That takes inner parts of uproot, so `root.Branches` imports this module late, and on any
failure lets uproot open the tree in its own way.
"""

import bisect
import struct
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from uproot.deserialization import read_object_any
from uproot.source.chunk import Chunk
from uproot.source.cursor import Cursor
from uproot.source.futures import TrivialFuture

from jetcal.ntuple.formats.root_baskets import unpack

_WORD = struct.Struct(">I")
_TWO_WORDS = struct.Struct(">II")
_HEAD = struct.Struct(">IH")
_HAS_BYTE_COUNT = 0x40000000
_COUNT_BITS = 0x3FFFFFFF
# The start of a TBranch: its version, the byte count of its TNamed, and the bits of its TObject.
_BRANCH = struct.Struct(">5xBI11xB")
_EMPTY_ARRAY = _HEAD.pack(_HAS_BYTE_COUNT | 21, 3)
_NEW_CLASS = 0xFFFFFFFF
_KNOWN_CLASS = 0x80000000
# A reference is the position of its object plus this.
_MAP_OFFSET = 2
_IS_REFERENCED = 1 << 4
# How many classes lie above TBranch, each with its own byte count and version.
_BRANCH_CLASSES = {b"TBranch": 0, b"TBranchElement": 1, b"TBranchObject": 1}
# By version of TBranch: the bytes from its name and title to its list of sub-branches. They are
# TAttFill, five numbers, the I/O features from version 13 on, and seven more numbers.
_BYTES_TO_SUB_BRANCHES = {12: 10 + 24 + 44, 13: 10 + 24 + 11 + 44}


class _UnexpectedError(Exception):
    pass


class _Skimmer:
    """`origin` is the position in `record` from which references count."""

    def __init__(self, record: bytes, origin: int) -> None:
        self.record = record
        self.origin = origin
        self._depths: dict[int, int] = {}

    def class_at(self, position: int) -> bytes | None:
        """The name of the class that is first mentioned here, if one is."""
        if _WORD.unpack_from(self.record, position)[0] != _NEW_CLASS:
            return None
        return self.record[position + 4 : self.record.index(0, position + 4)]

    def _after_object(self, position: int) -> int:
        """Past a byte count, a version and a TObject."""
        return position + (18 if self.record[position + 15] & _IS_REFERENCED else 16)

    def _branch_start(self, tag: int, position: int) -> int:
        """Where the TBranch starts whose class is given by `tag` at `position`."""
        if tag == _NEW_CLASS:
            name = self.class_at(position) or b""
            return position + 5 + len(name) + 6 * _BRANCH_CLASSES[name]
        if tag not in self._depths:
            name = self.class_at((tag ^ _KNOWN_CLASS) - _MAP_OFFSET + self.origin) or b""
            self._depths[tag] = _BRANCH_CLASSES[name]
        return position + 4 + 6 * self._depths[tag]

    def branches(self, array: int) -> Iterator[tuple[int, list[str]]]:
        """For each branch in the TObjArray at `array`: its position, and the paths to its ends."""
        record = self.record
        two_words = _TWO_WORDS.unpack_from
        branch_head = _BRANCH.unpack_from
        position = self._after_object(array)
        position += 1 + record[position]
        size = two_words(record, position)[0]
        position = position + 8
        for _ in range(size):
            count, tag = two_words(record, position)
            start = self._branch_start(tag, position + 4)
            version, named_count, bits = branch_head(record, start)
            text = start + (24 if bits & _IS_REFERENCED else 22)
            if not count & _HAS_BYTE_COUNT or (length := record[text]) == 255:
                raise _UnexpectedError
            name = record[text + 1 : text + 1 + length].decode(errors="surrogateescape")
            inner = start + 10 + (named_count & _COUNT_BITS) + _BYTES_TO_SUB_BRANCHES[version]
            if record.startswith(_EMPTY_ARRAY, inner):
                yield position, [name]
            else:
                paths = [f"{name}/{path}" for _, own in self.branches(inner) for path in own]
                yield position, paths or [name]
            position += 4 + (count & _COUNT_BITS)
        count, version = _HEAD.unpack_from(record, array)
        if position != array + 4 + (count & _COUNT_BITS) or version != 3:
            raise _UnexpectedError


class _References(dict[int, Any]):
    """uproot's table of the classes and objects that it has passed, filled in on demand."""

    def __init__(self, resolve: Callable[[int], None]) -> None:
        super().__init__()
        self._resolve = resolve

    def __contains__(self, tag: Any) -> bool:
        if not super().__contains__(tag):
            self._resolve(int(tag))
        return super().__contains__(tag)


class _ArraySkipper:
    """Stands in for the file while the tree itself is read, and passes over its two TObjArrays."""

    def __init__(self, file: Any) -> None:
        self._file = file
        self.positions: list[int] = []

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)

    def class_named(self, name: str, version: Any = None) -> Any:
        return self if name == "TObjArray" else self._file.class_named(name, version)

    def read(self, chunk: Any, cursor: Any, context: Any, *_: Any, **__: Any) -> list[Any]:
        self.positions.append(cursor.index)
        if not cursor.skip_over(chunk, context):
            raise _UnexpectedError
        return []


class _CopyingChunk(Chunk):  # type: ignore[misc]
    """A branch keeps small arrays from the tree's record. As views they would keep all of it."""

    def get(self, *place: Any) -> Any:
        return super().get(*place).copy()


class LazyBranches(Mapping[str, Any]):
    def __init__(self, key: Any) -> None:
        self._file = key.file
        start = key.data_cursor.index
        packed = self._file.source.chunk(start, start + key.data_compressed_bytes).raw_data
        record = unpack(memoryview(packed), key.data_uncompressed_bytes).tobytes()
        self._chunk = _CopyingChunk(self._file.source, 0, len(record), TrivialFuture(record))
        self._skimmer = _Skimmer(record, -key.fKeylen)
        self._references = _References(self._resolve)
        self._context = {"TKey": key}
        self._starts: list[int] = []
        self._built: dict[int, Any] = {}
        skipper = _ArraySkipper(self._file)
        self.tree = self._file.class_named(key.fClassName).read(
            self._chunk, self._cursor(0), dict(self._context), skipper, self._file, key
        )
        self._top_of: dict[str, int] = {}
        for position, paths in self._skimmer.branches(skipper.positions[0]):
            self._starts.append(position)
            for path in paths:
                self._top_of.setdefault(path, position)

    def release(self) -> None:
        """Free the tree's record, which takes megabytes.

        uproot's objects refer to it and to each other, so it would otherwise wait for the garbage
        collector, and that comes only once in hundreds of files.
        """
        self._chunk.__dict__.clear()
        self.__dict__.clear()

    def _cursor(self, position: int) -> Any:
        return Cursor(position, self._skimmer.origin, self._references)

    def _resolve(self, tag: int) -> None:
        """A class is named where it is first used. An object, such as a counter, is in a branch."""
        position = tag - _MAP_OFFSET + self._skimmer.origin
        if name := self._skimmer.class_at(position):
            self._references[tag] = self._file.class_named(name.decode())
        elif before := bisect.bisect_right(self._starts, position):
            self._top_branch(self._starts[before - 1])

    def _top_branch(self, position: int) -> Any:
        if position not in self._built:
            self._built[position] = None  # A branch may refer to itself.
            file = self._file
            cursor = self._cursor(position)
            branch = read_object_any(
                self._chunk, cursor, dict(self._context), file, file, self.tree
            )
            self._built[position] = branch
            self.tree.member("fBranches").append(branch)
        return self._built[position]

    def __getitem__(self, path: str) -> Any:
        top = self._top_branch(self._top_of[path])
        if not top.branches:
            return top
        return next(end for name, end in top.iteritems() if f"{top.name}/{name}" == path)

    def __iter__(self) -> Iterator[str]:
        return iter(self._top_of)

    def __len__(self) -> int:
        return len(self._top_of)
