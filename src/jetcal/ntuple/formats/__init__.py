"""The file formats that events are read from.

Each is a module here with a function ``open_file(item, source)``, which returns a
`TreeFile`. They are imported on first use, because their libraries are slow to load.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class InputFormat:
    """A file is in this format if it starts with `magic`. The last format takes all other files.

    Attributes
    ----------
    suffixes
        By which such files are picked out of a directory.
    extra
        The extra of jetcal that installs its library, if that is optional.
    may_be_notes
        Whether such a file is often no sample, but lies beside one.
    """

    name: str
    module: str
    magic: bytes
    suffixes: tuple[str, ...]
    extra: str | None = None
    may_be_notes: bool = False


INPUT_FORMATS = (
    InputFormat("ROOT", "root", b"root", (".root",)),
    InputFormat("Parquet", "parquet", b"PAR1", (".parquet", ".pq"), extra="parquet"),
    InputFormat("npz", "npz", b"PK", (".npz",)),
    InputFormat("HDF5", "hdf5", b"\x89HDF", (".h5", ".hdf5", ".hdf"), "hdf5", may_be_notes=True),
    InputFormat("CSV", "delimited_text", b"", (".csv", ".tsv", ".csv.gz"), may_be_notes=True),
)

INPUT_SUFFIXES = tuple(suffix for known in INPUT_FORMATS for suffix in known.suffixes)
INPUT_FORMAT_NAMES = (
    f"{', '.join(known.name for known in INPUT_FORMATS[:-1])} or {INPUT_FORMATS[-1].name}"
)
