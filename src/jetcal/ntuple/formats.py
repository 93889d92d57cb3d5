"""Opening a file as the format that its first bytes announce."""

from contextlib import ExitStack
from pathlib import Path
from typing import IO

import fsspec

from jetcal.base.errors import JetcalError
from jetcal.ntuple.npz_format import NpzTable
from jetcal.ntuple.root_format import RootFile
from jetcal.ntuple.sources import is_url
from jetcal.ntuple.table import BadFileError, Container, Table, reading


class _SingleTable(Container):
    def __init__(self, table: Table, resources: ExitStack) -> None:
        self.path, self._table, self._resources = table.path, table, resources

    def table(self, tree: str | None) -> Table:
        return self._table

    def close(self) -> None:
        self._resources.close()


def _parquet_table(path: str, stream: IO[bytes]) -> Table:
    try:
        from jetcal.ntuple.parquet_format import ParquetTable
    except ImportError:
        raise JetcalError(f"reading {path} needs pyarrow: pip install 'jetcal[parquet]'") from None
    return ParquetTable(path, stream)


def open_container(path: str) -> Container:
    """Open a local file or a URL. The caller closes it."""
    with reading(path), ExitStack() as resources:
        try:
            opened = fsspec.open(path, block_size=2**16) if is_url(path) else Path(path).open("rb")  # noqa: SIM115
        except ImportError as error:
            raise JetcalError(f"cannot open {path}: {error}") from None
        stream = resources.enter_context(opened)
        magic = stream.read(4)
        if magic == b"root":
            return RootFile(path, stream, resources)
        if magic == b"PAR1":
            return _SingleTable(_parquet_table(path, stream), resources.pop_all())
        if magic.startswith(b"PK"):
            return _SingleTable(NpzTable(path, stream), resources.pop_all())
    raise BadFileError(f"{path} is not a ROOT, Parquet or npz file{'' if magic else ': 0 bytes'}")
