"""Opening a histogram file, with errors that name it."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from jetcal.base.errors import JetcalError
from jetcal.base.files import PathLike, reason
from jetcal.ntuple.files.input_file import open_bytes


@contextmanager
def open_histogram_file(path: PathLike, verify: bool = True) -> Iterator[Any]:
    """`path` may be a URL. `verify` checks the checksum, which reads the whole file."""
    from jetcal.ntuple.formats.root_source import open_with_uproot  # uproot is slow to import.

    try:
        with closing(open_bytes(str(path))) as source:
            yield open_with_uproot(str(path), source, verify).root_directory
    except JetcalError:
        raise
    except OSError as error:
        cause = "no such file" if isinstance(error, FileNotFoundError) else reason(error)
        raise JetcalError(f"cannot read the histogram file {path}: {cause}") from None
    except Exception as error:  # uproot has no one exception for a damaged file.
        raise damaged_histograms(path, reason(error)) from error


def damaged_histograms(path: PathLike, cause: str) -> JetcalError:
    return JetcalError(
        f"the histogram file {path} is damaged ({cause:.150}); copy or fill it again"
    )
