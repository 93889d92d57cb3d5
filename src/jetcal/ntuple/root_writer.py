"""Writing TTrees batch by batch, into a file that appears whole or not at all."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import awkward as ak
import numpy as np
import uproot

from jetcal.base.arrays import Ints
from jetcal.base.errors import JetcalError
from jetcal.base.files import PathLike, atomic_path
from jetcal.base.own_files import ROOT_NOTES, SIMULATION
from jetcal.base.root_records import seal
from jetcal.base.version import __version__
from jetcal.ntuple.expressions import Values

_COLLECTIONS = ("GenJet", "Jet")


@contextmanager
def new_root_file(path: PathLike, zstd: bool = False) -> Iterator[Any]:
    """Yield a writable uproot directory that replaces `path` if the block succeeds.

    The file gets a checksum, which shows damage and proves that it is as jetcal wrote it.
    """
    compression = uproot.ZSTD(1) if zstd else uproot.ZLIB(1)
    with atomic_path(path) as scratch:
        # Given a name and not a stream, uproot would read colons in it as part of a URL.
        with (
            scratch.open("w+b") as stream,
            uproot.recreate(stream, compression=compression) as file,
        ):
            yield file
        seal(scratch)


def jet_lists(offsets: Ints, members: Mapping[str, Values]) -> Any:
    """Lists of records, which uproot writes as one branch per member with a shared counter."""
    contents = [ak.contents.NumpyArray(values) for values in members.values()]
    records = ak.contents.RecordArray(contents, list(members))
    return ak.Array(ak.contents.ListOffsetArray(ak.index.Index64(offsets), records))


def append(directory: Any, tree: str, batch: Mapping[str, Any]) -> None:
    """Add entries to a TTree, which the first batch defines even if it is empty."""
    if tree not in directory:
        types = {
            name: array.type.content if isinstance(array, ak.Array) else array.dtype
            for name, array in batch.items()
        }
        directory.mktree(tree, types)
    if any(len(array) for array in batch.values()):
        directory[tree].extend(dict(batch))


def _grouped(batch: Mapping[str, Values]) -> dict[str, Any]:
    branches: dict[str, Any] = dict(batch)
    for collection in _COLLECTIONS:
        offsets = np.concatenate([[0], np.cumsum(branches.pop(f"n{collection}"), dtype=np.int64)])
        prefix = f"{collection}_"
        members = {name: branches.pop(name) for name in batch if name.startswith(prefix)}
        for name, values in members.items():
            if len(values) != offsets[-1]:
                raise JetcalError(f"{name} has {len(values)} values for {offsets[-1]} jets")
        branches[collection] = jet_lists(
            offsets, {name.removeprefix(prefix): values for name, values in members.items()}
        )
    if len({len(array) for array in branches.values()}) > 1:
        raise JetcalError("the branches of a batch differ in their number of events")
    return branches


def write_nanoaod(path: PathLike, batches: Iterable[Mapping[str, Values]]) -> None:
    """Write the TTree ``Events``, with one basket per branch and batch.

    A batch holds flat arrays by branch name: the counts ``nGenJet`` and ``nJet``, which are stored
    as int32, the ``GenJet_*`` and ``Jet_*`` values of all its jets, and any values per event.
    """
    with new_root_file(path) as directory:
        for batch in batches:
            append(directory, "Events", _grouped(batch))
        if "Events" not in directory:
            raise JetcalError(f"there are no events to write to {path}")
        directory[ROOT_NOTES[SIMULATION]] = __version__
