"""Opening a histogram file, with errors that name it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jetcal.base.errors import JetcalError
from jetcal.base.files import PathLike, reason


@contextmanager
def open_histogram_file(path: PathLike) -> Iterator[Any]:
    import uproot  # Slow to import, and a toy study that writes nothing does without.

    try:
        with uproot.open(Path(path), handler=uproot.MemmapSource, array_cache=None) as file:
            yield file
    except JetcalError:
        raise
    except Exception as error:  # uproot has no one exception for a damaged file.
        cause = "no such file" if isinstance(error, FileNotFoundError) else reason(error)
        raise JetcalError(f"cannot read the histogram file {path}: {cause}") from error
