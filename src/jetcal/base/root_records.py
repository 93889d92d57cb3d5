"""The header and the top directory of a ROOT file, and the checksum that jetcal puts behind one.

These are read directly, since they are wanted for many files and from layers that know no uproot.
"""

import struct
import zlib
from pathlib import Path
from typing import Literal

from jetcal.base.byte_source import ByteSource, LocalBytes

# ROOT ignores what follows the end that its header states, so the checksum goes there. With it goes
# the size of `top_keys`, which grows if a user adds an object to the file.
_SEAL = struct.Struct(">12sII")
_SEAL_MARK = b"jetcal crc32"
_BLOCK = 1 << 24


def top_keys(source: ByteSource) -> bytes:
    """The record with the names and classes of the objects in a file; empty for any other file."""
    head = source.read(0, 64)
    try:
        magic, version, begin = struct.unpack_from(">4sii", head)
        (name_bytes,) = struct.unpack_from(">i", head, 36 if version >= 1_000_000 else 28)
        directory = source.read(begin + name_bytes, begin + name_bytes + 42)
        version, size = struct.unpack_from(">h8xi", directory)
        (start,) = struct.unpack_from(">34xq" if version > 1000 else ">26xi", directory)
    except struct.error:
        return b""
    return source.read(start, start + min(size, _BLOCK)) if magic == b"root" else b""


def has_key(keys: bytes, name: str) -> bool:
    """Whether `top_keys` lists an object or a class of this name."""
    return bytes([len(name)]) + name.encode() in keys


def checksum(source: ByteSource, stop: int) -> int:
    total = 0
    for start in range(0, stop, _BLOCK):
        total = zlib.crc32(source.read(start, min(start + _BLOCK, stop)), total)
    return total


def seal(path: Path) -> None:
    """Append the checksum of a finished file."""
    source = LocalBytes(path)
    record = _SEAL.pack(_SEAL_MARK, checksum(source, source.size), len(top_keys(source)))
    with path.open("ab") as file:
        file.write(record)


def check_seal(source: ByteSource) -> Literal["intact", "broken", "absent"]:
    """It is absent from a file of format 1, and from one that ROOT rewrote or added to."""
    end = source.size - _SEAL.size
    if end < 0:
        return "absent"
    mark, stored, keys_bytes = _SEAL.unpack(source.read(end, source.size))
    if mark != _SEAL_MARK or 0 < keys_bytes < len(top_keys(source)):
        return "absent"
    return "intact" if checksum(source, end) == stored else "broken"
