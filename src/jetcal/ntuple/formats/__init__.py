"""The file formats that events are read from.

Each is a module here with a function ``open_file(path, stream, resources)``, which returns a
`TreeFile`. They are imported on first use, because their libraries are slow to load.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class InputFormat:
    """A file is in this format if it starts with `magic`.

    Attributes
    ----------
    suffixes
        By which such files are picked out of a directory.
    extra
        The extra of jetcal that installs its library, if that is optional.
    """

    name: str
    module: str
    magic: bytes
    suffixes: tuple[str, ...]
    extra: str | None = None


INPUT_FORMATS = (
    InputFormat("ROOT", "root", b"root", (".root",)),
    InputFormat("Parquet", "parquet", b"PAR1", (".parquet", ".pq"), extra="parquet"),
    InputFormat("npz", "npz", b"PK", (".npz",)),
)

INPUT_SUFFIXES = tuple(suffix for known in INPUT_FORMATS for suffix in known.suffixes)
INPUT_FORMAT_NAMES = (
    f"{', '.join(known.name for known in INPUT_FORMATS[:-1])} or {INPUT_FORMATS[-1].name}"
)
