"""Branches of plain numbers, unpacked straight from their baskets.

Where the baskets lie is noted when a file is first opened, so its tree is not needed again, and
any thread or worker can read them. Whatever else a branch holds is left to uproot.
"""

import math
import re
import struct
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import uproot
from numpy.typing import NDArray

from jetcal.base.arrays import Ints
from jetcal.base.byte_source import ByteSource, Range
from jetcal.ntuple.expressions import Branch
from jetcal.ntuple.formats import errors_mean_bad_file, errors_name_file
from jetcal.ntuple.formats.tree import Column, Columns, picked

# The start of a basket's key: its size in the file, a version, its unpacked size, a date, and the
# size of the key. The key ends with the number of entries, where their data ends, and a flag.
_KEY_START = struct.Struct(">ihiIh")
_KEY_END = struct.Struct(">iiB")
# A compressed block starts with the algorithm's letters, a method, and its two sizes.
_BLOCK_HEADER_BYTES = 9


# The title of a Double32_t or Float16_t may give its range and its bits: x[n]/d[0,200,20].
_PACKING = re.compile(r"\[([^][,]+),([^][,]+)(?:,\s*(\d+)\s*)?\]")
_ANGLES = {"pi": 1, "2pi": 2, "2*pi": 2, "twopi": 2, "pi/2": 0.5, "pi/4": 0.25}


@cache
def _fast_decoders() -> dict[bytes, Callable[..., bytes | bytearray]]:
    """Those of imagecodecs, by the letters of their algorithm. Without it, uproot unpacks.

    libdeflate is twice as fast as zlib, and liblzma 5.8 is 1.45 times as fast as the 5.4 that
    Python often has. uproot could use them only by a change for the whole process.
    """
    try:
        import imagecodecs
    except ImportError:
        return {}
    return {b"ZL": imagecodecs.deflate_decode, b"XZ": imagecodecs.lzma_decode}


class _BadBasketError(Exception):
    pass


def _range_end(text: str) -> float:
    text = text.replace(" ", "").lower()
    if (turns := _ANGLES.get(text.removeprefix("-"))) is not None:
        return turns * (-math.pi if text.startswith("-") else math.pi)
    try:
        return float(text)
    except ValueError:
        raise _BadBasketError(f"{text!r} is no end of the range of a packed number") from None


def interpretation_of(branch: Any) -> Any:
    """uproot's, except for arrays of packed numbers: it takes their length for their range."""
    layout = branch.interpretation
    leaf = branch.member("fLeaves")[0]
    numbers = layout.content if type(layout) is uproot.AsJagged else layout
    is_float16 = isinstance(numbers, uproot.AsFloat16)
    is_double32 = type(numbers) is uproot.AsDtype and (
        numbers.from_dtype.base.itemsize < numbers.to_dtype.base.itemsize
    )
    if not (is_float16 or is_double32):
        return layout
    has_own_title = leaf.classname in ("TLeafD32", "TLeafF16") or branch.streamer is None
    packing = _PACKING.search(leaf.member("fTitle") if has_own_title else branch.streamer.title)
    if packing is None:
        return layout
    low = _range_end(packing[1])
    high = _range_end(packing[2])
    bits = int(packing[3]) if packing[3] and 2 <= int(packing[3]) <= 32 else 32
    if low >= high:  # There is no range, and up to 14 bits shorten the mantissa.
        low = high = 0
        if bits > 14:
            return layout
    kind = uproot.AsFloat16 if is_float16 else uproot.AsDouble32
    packed = kind(low, high, bits, numbers.to_dtype.shape)
    return packed if numbers is layout else uproot.AsJagged(packed, layout.header_bytes)


def unpack(packed: memoryview, size: int) -> NDArray[np.uint8]:
    """The `size` bytes that a key holds."""
    data: Any = packed
    if len(packed) != size:
        decode = _fast_decoders().get(bytes(packed[:2]))
        block_bytes = int.from_bytes(packed[3:6], "little")
        is_one_block = int.from_bytes(packed[6:9], "little") == size
        if decode and is_one_block:
            # With a byte to spare, the decoder goes on to the block's checksum.
            data = decode(packed[_BLOCK_HEADER_BYTES:][:block_bytes], out=size + 1)
        else:
            chunk = uproot.source.chunk.Chunk.wrap(None, np.frombuffer(packed, np.uint8))
            cursor = uproot.source.cursor.Cursor(0)
            data = uproot.compression.decompress(chunk, cursor, {}, len(packed), size).raw_data
    if len(data) != size:
        raise _BadBasketError(f"a record unpacks to {len(data)} bytes, not {size}")
    return np.frombuffer(data, np.uint8)


def _basket(raw: bytes, entries: int) -> tuple[NDArray[np.uint8], Ints | None]:
    """The data of a basket, and the byte offsets of its entries if it lists them."""
    total_bytes, _, size, _, key_bytes = _KEY_START.unpack_from(raw)
    stored_entries, data_end, _ = _KEY_END.unpack_from(raw, key_bytes - _KEY_END.size)
    data_bytes = data_end - key_bytes
    if total_bytes != len(raw) or stored_entries != entries or not 0 <= data_bytes <= size:
        raise _BadBasketError("a basket is not as its tree describes it")
    unpacked = unpack(memoryview(raw)[key_bytes:], size)
    if data_bytes == size:
        return unpacked, None
    if len(tail := unpacked[data_bytes + 4 : data_bytes + 4 * (entries + 1)]) != 4 * entries:
        raise _BadBasketError("a basket lists too few entries")
    offsets = np.empty(entries + 1, np.int64)
    offsets[:-1] = tail.view(">i4")
    offsets[-1] = data_end
    return unpacked[:data_bytes], offsets - key_bytes


@dataclass(frozen=True, eq=False)
class Baskets:
    """Basket k lies at `places[k]`, and holds the entries from `edges[k]` up to the next edge.

    Attributes
    ----------
    header_bytes
        Before the numbers of each entry, as for a vector. None if an entry is one number.
    counter
        The branch with the lengths of the lists, for baskets that do not list their entries.
    """

    places: Ints
    edges: Ints
    dtype: np.dtype[Any]
    header_bytes: int | None
    counter: "Baskets | None" = None

    @classmethod
    def of(cls, branch: Any) -> "Baskets | None":
        """None unless the TBranch holds plain numbers, all outside the tree's own record."""
        layout = interpretation_of(branch)
        is_jagged = type(layout) is uproot.AsJagged
        numbers = layout.content if is_jagged else layout
        if type(numbers) is not uproot.AsDtype or numbers.from_dtype.kind not in "biuf":
            return None
        count = branch.member("fWriteBasket")
        edges = np.array(branch.member("fBasketEntry")[: count + 1], np.int64)
        if len(edges) != count + 1 or edges[0] != 0 or edges[-1] != branch.num_entries:
            return None
        starts = branch.member("fBasketSeek")[:count].astype(np.int64)
        places = np.column_stack([starts, starts + branch.member("fBasketBytes")[:count]])
        counter = None
        if is_jagged and (counts := branch.count_branch) is not None:
            counter = cls.of(counts) if counts is not branch else None
            if counter is None and not layout.header_bytes:
                return None
        header_bytes = layout.header_bytes if is_jagged else None
        return cls(places, edges, numbers.from_dtype, header_bytes, counter)

    def between(self, start: int, stop: int) -> "Baskets":
        """Those that hold any of these entries."""
        first = max(int(np.searchsorted(self.edges, start, "right")) - 1, 0)
        last = max(int(np.searchsorted(self.edges, stop)), first) if stop > start else first
        edges = self.edges[first : last + 1]
        counter = self.counter and self.counter.between(edges[0], edges[-1])
        return replace(self, places=self.places[first:last], edges=edges, counter=counter)

    @property
    def ranges(self) -> list[Range]:
        return list(map(tuple, self.places.tolist()))

    def _counts_and_data(self, source: ByteSource, parts: list[Any], data: Any) -> tuple[Ints, Any]:
        if any(offsets is None for _, offsets in parts):
            if self.counter is None:
                raise _BadBasketError("a basket does not list its entries")
            raw = source.read_many(self.counter.ranges)
            counts = self.counter.column(source, raw, self.edges[0], self.edges[-1]).values
            return counts.astype(np.int64), data
        sizes = np.concatenate([np.diff(offsets) for _, offsets in parts])
        if self.header_bytes:
            if sizes.min(initial=self.header_bytes) < self.header_bytes or sizes.sum() != len(data):
                raise _BadBasketError("the entries of a basket overlap")
            is_number = np.ones(len(data), np.bool_)
            is_number[(np.cumsum(sizes) - sizes)[:, None] + np.arange(self.header_bytes)] = False
            sizes = sizes - self.header_bytes
            data = data[is_number]
        return sizes // self.dtype.itemsize, data

    def column(self, source: ByteSource, raw: list[bytes], start: int, stop: int) -> Column:
        """`raw` holds the bytes of `ranges`."""
        native = self.dtype.newbyteorder("=")
        if start == stop:
            return Column(
                np.empty(0, native), None if self.header_bytes is None else np.zeros(1, np.int64)
            )
        if not self.edges[0] <= start < stop <= self.edges[-1]:
            raise _BadBasketError("a branch has fewer entries than its tree")
        parts = list(map(_basket, raw, np.diff(self.edges).tolist()))
        data = parts[0][0] if len(parts) == 1 else np.concatenate([data for data, _ in parts])
        first = start - self.edges[0]
        last = stop - self.edges[0]
        offsets = None
        total = self.edges[-1] - self.edges[0]
        if self.header_bytes is not None:
            counts, data = self._counts_and_data(source, parts, data)
            offsets = np.zeros(len(counts) + 1, np.int64)
            np.cumsum(counts, out=offsets[1:])
            total = offsets[-1] if counts.min() >= 0 else -1
            wanted = offsets[first : last + 1]
            # From here on they count values, and not entries.
            first = wanted[0]
            last = wanted[-1]
            offsets = wanted - first
        if total * self.dtype.itemsize != len(data):
            raise _BadBasketError("the entries of a basket do not add up to its size")
        return Column(data.view(self.dtype)[first:last].astype(native), offsets)


def read_baskets(
    source: ByteSource, path: str, wanted: Mapping[Branch, Baskets], start: int, stop: int
) -> Columns:
    """All bytes are asked for at once, which a remote file needs."""
    with errors_mean_bad_file(path):
        raw = iter(source.read_many([place for own in wanted.values() for place in own.ranges]))
        columns = {
            branch: own.column(source, [next(raw) for _ in own.places], start, stop)
            for branch, own in wanted.items()
        }
    with errors_name_file(path):
        return {branch: picked(column, branch) for branch, column in columns.items()}
