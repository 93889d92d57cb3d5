"""Opens a file as the format that its first bytes announce."""

import importlib
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import fsspec

from jetcal.base.errors import JetcalError
from jetcal.ntuple.formats import INPUT_FORMAT_NAMES, INPUT_FORMATS, InputFormat
from jetcal.ntuple.formats.tree import BadFileError, TreeFile, errors_mean_bad_file
from jetcal.ntuple.input_files import is_url


def _open_as(known: InputFormat, path: str, stream: IO[bytes], resources: ExitStack) -> TreeFile:
    try:
        module = importlib.import_module(f"jetcal.ntuple.formats.{known.module}")
    except ImportError as error:
        if known.extra is None:
            raise
        raise JetcalError(
            f"reading {path} needs {error.name}: pip install 'jetcal[{known.extra}]'"
        ) from None
    file: TreeFile = module.open_file(path, stream, resources)
    return file


def open_tree_file(path: str) -> TreeFile:
    """Open a local file or a URL. The caller closes it."""
    with errors_mean_bad_file(path), ExitStack() as resources:
        try:
            opened = fsspec.open(path, block_size=2**16) if is_url(path) else Path(path).open("rb")  # noqa: SIM115
        except ImportError as error:
            raise JetcalError(f"cannot open {path}: {error}") from None
        stream = resources.enter_context(opened)
        start = stream.read(max(len(known.magic) for known in INPUT_FORMATS))
        for known in INPUT_FORMATS:
            if start.startswith(known.magic):
                return _open_as(known, path, stream, resources)
    raise BadFileError(f"{path} is not a {INPUT_FORMAT_NAMES} file{'' if start else ': 0 bytes'}")
