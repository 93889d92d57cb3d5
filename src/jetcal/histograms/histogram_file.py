"""The histogram file: a set of histograms, with a record of where it came from, in a ROOT file.

If its calibration needs many passes, the file also holds the pairs, so that a job array has to
run only once. Their tree has one basket for each chunk that was read, and branches that are
numbered, since the names of variables may hold any character.
"""

import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from jetcal.base.arrays import Floats, Ints
from jetcal.base.errors import JetcalError
from jetcal.base.file_header import header, parse_versioned
from jetcal.base.files import PathLike, reason
from jetcal.base.own_files import HISTOGRAMS, ROOT_NOTES
from jetcal.histograms.record import FillRecord
from jetcal.kernels import fill, spectrum
from jetcal.kernels.axis import BINS
from jetcal.ntuple.remote import open_bytes
from jetcal.response.binning import Binning
from jetcal.response.distributions import ratio
from jetcal.response.histogram import PackedHistogram, table_shapes
from jetcal.response.histogram_set import HistogramSet, PackedHistogramSet
from jetcal.response.pairs import Pairs

FORMAT_VERSION = 3

_RECORD = ROOT_NOTES[HISTOGRAMS]
STORED_PAIRS = "pairs"
STORED_PAIR_COLUMNS = "jetcal_pair_columns"
_BASKET_ROWS = 1 << 20
_ROUNDING = 1e-6
# Format 1 had this many sums in a cell, of which this one is no longer used.
_OLD_SUMS = 13
_OLD_W4 = 3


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
        from jetcal.ntuple.root_writer import new_root_file  # uproot is slow to import.

        stored = {
            **header("histogram", FORMAT_VERSION),
            "binning": self.binning.as_dict(),
            "histograms": list(self.packed.histograms),
            "cutflow": self.packed.cutflow,
            "skipped": self.packed.skipped,
            "profiles": {key: table.shape for key, table in self.packed.profiles.items()},
            "record": self.record.as_dict(),
        }
        with new_root_file(path, zstd=True) as file:
            file[_RECORD] = json.dumps(stored)
            for name, packed in self.packed.histograms.items():
                columns = dict(zip(("w", "w2", "jets"), packed.contents.T, strict=True))
                _write_tree(file, f"{name}/bins", {"index": packed.index, **columns})
                for key, values in packed.tables.items():
                    _write_tree(file, f"{name}/{key}", {"value": values.ravel()})
            for number, table in enumerate(self.packed.profiles.values()):
                _write_tree(file, f"profiles/table{number}", {"value": table.ravel()})
            _write_pairs(file, pairs)
            for name, histogram in (browsable or {}).items():
                file[name] = histogram

    @classmethod
    def read(cls, path: PathLike) -> "HistogramFile":
        with _open(path) as file:
            if _RECORD not in file:
                raise JetcalError(f"{path} is not a histogram file from `jetcal fill`")
            version, stored = parse_versioned(str(file[_RECORD]), "histogram", FORMAT_VERSION, path)
            binning = Binning.from_dict(stored["binning"], version)
            packed = {
                name: _read_packed(file[name], binning, version) for name in stored["histograms"]
            }
            if not all(_is_consistent(each, binning) for each in packed.values()):
                raise _damaged(path, "its bins do not add up to its sums")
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

    index = column("bins/index")
    contents = np.column_stack([column("bins/w"), column("bins/w2")])
    if version == 1:
        old_tables = (column("sums/value"), column("spectrum/value"))
        return _from_format_1(binning, index, contents, *old_tables)
    tables = {
        name: column(f"{name}/value").reshape(shape)
        for name, shape in table_shapes(binning).items()
        if name in directory
    }
    return PackedHistogram(index, np.column_stack([contents, column("bins/jets")]), tables)


def _is_consistent(packed: PackedHistogram, binning: Binning) -> bool:
    """Format 1 has no checksum, but stores each cell's weights twice: in bins and as a sum."""
    sums = packed.tables["sums"].reshape(-1, fill.SUMS)
    index = packed.index
    if (np.diff(index, prepend=-1) <= 0).any() or index.max(initial=0) >= len(sums) * BINS:
        return False
    in_bins = [np.bincount(index // BINS, own, len(sums)) for own in packed.contents.T[:2]]
    sizes = np.bincount(index // BINS, np.abs(packed.contents[:, 0]), len(sums))
    return bool(
        (np.abs(in_bins[0] - sums[:, fill.W]) <= _ROUNDING * sizes).all()
        and np.allclose(in_bins[1], sums[:, fill.W2], rtol=_ROUNDING, atol=0)
    )


@contextmanager
def _open(path: PathLike) -> Iterator[Any]:
    """`path` may be a URL."""
    from jetcal.ntuple.formats.root import open_with_uproot  # uproot is slow to import.

    try:
        yield open_with_uproot(str(path), open_bytes(str(path))).root_directory
    except JetcalError:
        raise
    except OSError as error:
        cause = "no such file" if isinstance(error, FileNotFoundError) else reason(error)
        raise JetcalError(f"cannot read the histogram file {path}: {cause}") from None
    except Exception as error:  # uproot has no one exception for a damaged file.
        raise _damaged(path, reason(error)) from error


def _damaged(path: PathLike, cause: str) -> JetcalError:
    return JetcalError(
        f"the histogram file {path} is damaged ({cause:.150}); copy or fill it again"
    )


def _from_format_1(
    binning: Binning, index: Ints, contents: Floats, old_sums: Floats, old_spectrum: Floats
) -> PackedHistogram:
    """Format 1 had no unweighted counts, and no tables of weights and values.

    The weighted contents stay as they are. Each cell's effective jets stand in for its
    unweighted ones, which is exact if the weights in it are equal.
    """
    tables = {name: np.zeros(shape) for name, shape in table_shapes(binning).items()}
    del tables["stored_spectrum"], tables["weight_octaves"]
    sums = tables["sums"].reshape(-1, fill.SUMS)
    sums[:, : fill.X] = np.delete(old_sums.reshape(-1, _OLD_SUMS), _OLD_W4, axis=1)
    if not old_spectrum.any():  # Toy jets, which still have none of the rest.
        packed = np.column_stack([contents, np.zeros(len(index))])
        return PackedHistogram(index, packed, {"sums": tables["sums"]})

    cell = index // BINS
    sizes = np.abs(contents[:, 0])
    total_size = np.bincount(cell, sizes, len(sums)).astype(np.float64)
    per_weight = np.nan_to_num(ratio(total_size, sums[:, fill.W2]))
    # Rounding the running total keeps the quantiles, where rounding each bin would not.
    jets = np.diff(np.rint(np.cumsum(sizes * per_weight[cell])), prepend=0)
    means = np.nan_to_num(ratio(sums[:, [fill.WX, fill.WX2, fill.WR, fill.WR2]], sums[:, [fill.W]]))
    sums[:, fill.X :] = means * np.bincount(cell, jets, len(sums))[:, None]

    lost_size = np.abs(sums[:, fill.LOST_W])
    by_cell = {
        fill.SLICE_JETS: sums[:, fill.JETS] + sums[:, fill.LOST_JETS],
        fill.SLICE_W: sums[:, fill.W] + sums[:, fill.LOST_W],
        fill.SLICE_ABS_W: total_size + lost_size,
        fill.SLICE_W2: sums[:, fill.W2] + sums[:, fill.LOST_W2],
    }
    for column, values in by_cell.items():
        tables["weight_slices"][:, 0, column] = values.reshape(-1, binning.cells).sum(axis=0)
    has_pairs = per_weight > 0
    sums[has_pairs, fill.LOST_JETS] = np.rint(lost_size * per_weight)[has_pairs]

    tables["spectrum"] = old_spectrum.reshape(-1, spectrum.BINS)
    positive = tables["spectrum"].sum(axis=0)[1:]
    tables["reco_values"][1, 1:] = np.column_stack([positive, positive * spectrum.EDGES])
    return PackedHistogram(index, np.column_stack([contents, jets]), tables)


def _write_pairs(file: Any, chunks: Iterable[Pairs]) -> None:
    """Write to a file that uproot has open. Every chunk must have the columns of the first."""
    names: list[str] = []
    for pairs in chunks:
        columns = pairs.columns()
        if not names:
            names = list(columns)
            file[STORED_PAIR_COLUMNS] = json.dumps(list(columns))
            file.mktree(
                STORED_PAIRS, {f"column{k}": columns[name].dtype for k, name in enumerate(names)}
            )
        if len(pairs.truth):
            file[STORED_PAIRS].extend({f"column{k}": columns[name] for k, name in enumerate(names)})
