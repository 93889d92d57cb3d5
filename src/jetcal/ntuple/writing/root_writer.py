"""Writing TTrees batch by batch, into a file that appears whole or not at all."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import awkward as ak
import uproot

from jetcal.base.arrays import Ints
from jetcal.base.files import PathLike, atomic_path
from jetcal.base.root_records import seal
from jetcal.ntuple.expressions.nodes import Values


@contextmanager
def new_root_file(path: PathLike, sealed: bool = False, zstd: bool = False) -> Iterator[Any]:
    """Yield a writable uproot directory that replaces `path` if the block succeeds.

    A file that is `sealed` gets a checksum, which every reader in jetcal verifies.
    """
    compression = uproot.ZSTD(1) if zstd else uproot.ZLIB(1)
    with atomic_path(path) as scratch:
        # Given a name and not a stream, uproot would read colons in it as part of a URL.
        with (
            scratch.open("w+b") as stream,
            uproot.recreate(stream, compression=compression) as file,
        ):
            yield file
        if sealed:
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
