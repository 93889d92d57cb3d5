"""The histogram file: a set of histograms, with a record of where it came from, in a ROOT file."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jetcal.base.errors import JetcalError
from jetcal.base.file_header import header, parse_versioned
from jetcal.base.files import PathLike
from jetcal.kernels import fill
from jetcal.kernels.axis import BINS
from jetcal.response.binning import Binning
from jetcal.response.histogram import PackedHistogram, table_shapes
from jetcal.response.histogram_set import HistogramSet, PackedHistogramSet
from jetcal.response.pairs import Pairs
from jetcal.sources.histogram_files.migration import from_format_1
from jetcal.sources.histogram_files.record import FillRecord
from jetcal.sources.histogram_files.root_file import damaged_histograms, open_histogram_file
from jetcal.sources.histogram_files.stored_pairs import write_pairs

FORMAT_VERSION = 3

_RECORD = "jetcal_histograms"
_BASKET_ROWS = 1 << 20
_ROUNDING = 1e-6


def _write_tree(file: Any, name: str, columns: Mapping[str, Any]) -> None:
    tree = file.mktree(name, {key: column.dtype for key, column in columns.items()})
    for start in range(0, len(next(iter(columns.values()))), _BASKET_ROWS):
        tree.extend({key: column[start : start + _BASKET_ROWS] for key, column in columns.items()})


@dataclass(frozen=True)
class HistogramFile:
    binning: Binning
    packed: PackedHistogramSet
    record: FillRecord

    def unpack(self) -> HistogramSet:
        histograms = HistogramSet.empty(self.binning, list(self.packed.histograms))
        histograms.add(self.packed)
        return histograms

    def write(
        self,
        path: PathLike,
        browsable: Mapping[str, Any] | None = None,
        pairs: Iterable[Pairs] = (),
    ) -> None:
        """`browsable` are boost histograms to store as well, for people to look at in ROOT."""
        from jetcal.ntuple.writing.root_writer import new_root_file  # uproot is slow to import.

        stored = {
            **header("histogram", FORMAT_VERSION),
            "binning": self.binning.as_dict(),
            "histograms": list(self.packed.histograms),
            "cutflow": self.packed.cutflow,
            "skipped": self.packed.skipped,
            "profiles": {key: table.shape for key, table in self.packed.profiles.items()},
            "record": self.record.as_dict(),
        }
        with new_root_file(path, sealed=True, zstd=True) as file:
            file[_RECORD] = json.dumps(stored)
            for name, packed in self.packed.histograms.items():
                columns = dict(zip(("w", "w2", "jets"), packed.contents.T, strict=True))
                _write_tree(file, f"{name}/bins", {"index": packed.index, **columns})
                for key, values in packed.tables.items():
                    _write_tree(file, f"{name}/{key}", {"value": values.ravel()})
            for number, table in enumerate(self.packed.profiles.values()):
                _write_tree(file, f"profiles/table{number}", {"value": table.ravel()})
            write_pairs(file, pairs)
            for name, histogram in (browsable or {}).items():
                file[name] = histogram

    @classmethod
    def read(cls, path: PathLike) -> "HistogramFile":
        with open_histogram_file(path) as file:
            if _RECORD not in file:
                raise JetcalError(f"{path} is not a histogram file from `jetcal fill`")
            version, stored = parse_versioned(str(file[_RECORD]), "histogram", FORMAT_VERSION, path)
            binning = Binning.from_dict(stored["binning"], version)
            packed = {
                name: _read_packed(file[name], binning, version) for name in stored["histograms"]
            }
            if not all(_is_consistent(each, binning) for each in packed.values()):
                raise damaged_histograms(path, "its bins do not add up to its sums")
            profiles = {
                key: file[f"profiles/table{number}/value"].array(library="np").reshape(shape)
                for number, (key, shape) in enumerate(
                    stored["profiles"].items() if version > 1 else ()
                )
            }
            histograms = PackedHistogramSet(packed, stored["cutflow"], stored["skipped"], profiles)
            return cls(binning, histograms, FillRecord.from_dict(stored["record"], version))


def _read_packed(directory: Any, binning: Binning, version: int) -> PackedHistogram:
    def column(path: str) -> Any:
        return directory[path].array(library="np")

    index, contents = column("bins/index"), np.column_stack([column("bins/w"), column("bins/w2")])
    if version == 1:
        old_tables = (column("sums/value"), column("spectrum/value"))
        return from_format_1(binning, index, contents, *old_tables)
    tables = {
        name: column(f"{name}/value").reshape(shape)
        for name, shape in table_shapes(binning).items()
        if name in directory
    }
    return PackedHistogram(index, np.column_stack([contents, column("bins/jets")]), tables)


def _is_consistent(packed: PackedHistogram, binning: Binning) -> bool:
    """Format 1 has no checksum, but stores each cell's weights twice: in bins and as a sum."""
    sums, index = packed.tables["sums"].reshape(-1, fill.SUMS), packed.index
    if (np.diff(index, prepend=-1) <= 0).any() or index.max(initial=0) >= len(sums) * BINS:
        return False
    in_bins = [np.bincount(index // BINS, own, len(sums)) for own in packed.contents.T[:2]]
    sizes = np.bincount(index // BINS, np.abs(packed.contents[:, 0]), len(sums))
    return bool(
        (np.abs(in_bins[0] - sums[:, fill.W]) <= _ROUNDING * sizes).all()
        and np.allclose(in_bins[1], sums[:, fill.W2], rtol=_ROUNDING, atol=0)
    )
