"""Branches of plain numbers, unpacked straight from their baskets.

Inflating is half the cost of reading, and libdeflate does it twice as fast as zlib. uproot can use
it only by a switch for the whole process, so the simple baskets are unpacked here. Whatever else a
branch holds is left to uproot.
"""

import struct
from typing import Any

import awkward as ak
import deflate
import numpy as np
import uproot
from numpy.typing import NDArray

from jetcal.base.arrays import Ints

# The start of a basket's key: its size in the file, a version, its unpacked size, a date, and the
# size of the key. The key ends with the number of entries, where their data ends, and a flag.
_KEY_START, _KEY_END = struct.Struct(">ihiIh"), struct.Struct(">iiB")
# A compressed block starts with the algorithm's letters, a method, and its two sizes.
_BLOCK_HEADER_BYTES = 9


def _unpack(chunk: Any, key_bytes: int, packed_bytes: int, size: int) -> NDArray[np.uint8]:
    packed = chunk.raw_data[key_bytes : key_bytes + packed_bytes]
    if packed_bytes == size:
        return np.asarray(packed)
    header = packed[:_BLOCK_HEADER_BYTES].tobytes()
    if header[:2] == b"ZL" and int.from_bytes(header[6:], "little") == size:
        return np.frombuffer(deflate.zlib_decompress(packed[_BLOCK_HEADER_BYTES:], size), np.uint8)
    cursor = uproot.source.cursor.Cursor(chunk.start + key_bytes)
    return np.asarray(uproot.compression.decompress(chunk, cursor, {}, packed_bytes, size).raw_data)


def _read_basket(branch: Any, number: int) -> tuple[NDArray[np.uint8], Ints | None, int]:
    """The data of a basket, the byte offsets of its entries if they vary, and their number."""
    position = int(branch.member("fBasketSeek")[number])
    chunk = branch.file.source.chunk(
        position, position + int(branch.member("fBasketBytes")[number])
    )
    total_bytes, _, size, _, key_bytes = _KEY_START.unpack_from(chunk.raw_data)
    entries, data_end, _ = _KEY_END.unpack_from(chunk.raw_data, key_bytes - _KEY_END.size)
    unpacked = _unpack(chunk, key_bytes, total_bytes - key_bytes, size)
    data, tail = np.split(unpacked, [data_end - key_bytes])
    if not len(tail):
        return data, None, entries
    starts = tail.view(">i4")[1 : entries + 1].astype(np.int64) - key_bytes
    return data, np.append(starts, len(data)), entries


def read_numbers(branch: Any, start: int, stop: int) -> Any:
    """The entries of a TBranch as an Awkward array, or None if they are not plain numbers."""
    layout = branch.interpretation
    is_jagged = type(layout) is uproot.AsJagged and layout.header_bytes == 0
    numbers = layout.content if is_jagged else layout
    if type(numbers) is not uproot.AsDtype or numbers.from_dtype.kind not in "biuf":
        return None
    # Baskets beyond these are stored inside the tree, as after a crash.
    edges = branch.member("fBasketEntry")[: branch.member("fWriteBasket") + 1]
    if not (len(edges) and start < stop <= edges[-1]):
        return None
    stored, values, counts = numbers.from_dtype, [], []
    for number in np.flatnonzero((edges[1:] > start) & (edges[:-1] < stop)).tolist():
        data, offsets, entries = _read_basket(branch, number)
        first, last = max(start - edges[number], 0), min(stop - edges[number], entries)
        if entries != edges[number + 1] - edges[number] or is_jagged != (offsets is not None):
            return None
        if offsets is not None:
            offsets = offsets[first : last + 1] // stored.itemsize
            counts.append(np.diff(offsets))
            first, last = offsets[0], offsets[-1]
        values.append(data.view(stored)[first:last])
    flat = ak.from_numpy(np.concatenate(values, dtype=stored.newbyteorder("=")))
    return ak.unflatten(flat, np.concatenate(counts)) if is_jagged else flat
