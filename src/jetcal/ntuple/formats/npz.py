"""NumPy archives: one array per quantity, with entries along the first axis."""

import threading
import zipfile
from collections import Counter
from contextlib import ExitStack
from typing import IO, Any

import awkward as ak
import numpy as np
from numpy.lib import format as npy

from jetcal.ntuple.formats.tree import BadFileError, SingleTreeFile, Tree, TreeFile, fingerprint


class NpzTree(Tree):
    def __init__(self, path: str, stream: IO[bytes]) -> None:
        identity = fingerprint(stream)
        self._archive, self._lock = zipfile.ZipFile(stream), threading.Lock()
        self._loaded: dict[str, Any] = {}
        self._headers = {
            member.removesuffix(".npy"): self._header(member)
            for member in self._archive.namelist()
            if member.endswith(".npy")
        }
        lengths = Counter(shape[0] for shape, _ in self._headers.values() if shape)
        if not lengths:
            raise BadFileError(f"{path} holds no NumPy arrays")
        # Short arrays, such as bin edges, may be stored beside the data.
        entries = max(lengths, key=lambda length: (lengths[length], length))
        super().__init__(path, None, entries, identity, self._headers)

    def _header(self, member: str) -> tuple[tuple[int, ...], np.dtype[Any]]:
        with self._archive.open(member) as stream:
            first_version = npy.read_magic(stream) == (1, 0)
            read = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
            shape, _, dtype = read(stream)
        return shape, dtype

    def _array(self, stored: str, start: int, stop: int) -> Any:
        shape, _ = self._headers[stored]
        if shape[:1] != (self.entries,):
            raise BadFileError(
                f"{self.path}: arrays of unequal length: {stored!r} has shape {shape}, "
                f"but others have {self.entries} entries"
            )
        with self._lock:
            if stored not in self._loaded:
                with self._archive.open(f"{stored}.npy") as stream:
                    self._loaded[stored] = npy.read_array(stream, allow_pickle=False)
        rows = self._loaded[stored][start:stop]
        return ak.from_numpy(rows.astype(rows.dtype.newbyteorder("=")), regulararray=True)

    def type_of(self, stored: str) -> str:
        shape, dtype = self._headers[stored]
        return f"{dtype}" + "".join(f"[{size}]" for size in shape[1:])


def open_file(path: str, stream: IO[bytes], resources: ExitStack) -> TreeFile:
    return SingleTreeFile(NpzTree(path, stream), resources)
