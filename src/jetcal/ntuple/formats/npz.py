"""NumPy archives."""

import threading
import zipfile
from typing import Any

from numpy.lib import format as npy

from jetcal.base.byte_source import ByteSource
from jetcal.ntuple.files.input_file import InputFile
from jetcal.ntuple.formats.arrays import ArraysTree, Header
from jetcal.ntuple.formats.bad_file import BadFileError
from jetcal.ntuple.formats.tree import SingleTreeFile, TreeFile, fingerprint


class NpzTree(ArraysTree):
    def __init__(self, path: str, source: ByteSource) -> None:
        self._archive, self._lock = zipfile.ZipFile(source.stream()), threading.Lock()
        self._loaded: dict[str, Any] = {}
        members = self._archive.namelist()
        if "mimetype" in members or "xl/workbook.xml" in members:
            raise BadFileError(f"{path} is a spreadsheet; save its table as CSV")
        headers = {m.removesuffix(".npy"): self._header(m) for m in members if m.endswith(".npy")}
        super().__init__(path, fingerprint(source), headers)

    def _header(self, member: str) -> Header:
        with self._archive.open(member) as stream:
            first_version = npy.read_magic(stream) == (1, 0)
            read = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
            shape, _, dtype = read(stream)
        return shape, dtype

    def _rows(self, stored: str, start: int, stop: int) -> Any:
        with self._lock:
            if stored not in self._loaded:
                with self._archive.open(f"{stored}.npy") as stream:
                    self._loaded[stored] = npy.read_array(stream, allow_pickle=False)
        return self._loaded[stored][start:stop]


def open_file(item: InputFile, source: ByteSource) -> TreeFile:
    return SingleTreeFile(NpzTree(item.path, source), source)
