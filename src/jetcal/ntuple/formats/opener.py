"""Opens a file as the format that its first bytes announce."""

import importlib
from contextlib import ExitStack

from jetcal.base.errors import JetcalError
from jetcal.config.file_names import InMemory
from jetcal.ntuple.files.input_file import InputFile, open_bytes
from jetcal.ntuple.formats import INPUT_FORMATS
from jetcal.ntuple.formats.bad_file import errors_mean_bad_file
from jetcal.ntuple.formats.tree import TreeFile


def open_tree_file(item: InputFile) -> TreeFile:
    """Open a local file, a URL or a table in memory. The caller closes it."""
    if isinstance(item.address, InMemory):
        from jetcal.ntuple.formats.in_memory import open_table  # Awkward is slow to import.

        return open_table(item.address)
    with errors_mean_bad_file(item.path), ExitStack() as cleanup:
        source = open_bytes(item.address)
        cleanup.callback(source.close)
        start = source.read(0, max(len(known.magic) for known in INPUT_FORMATS))
        known = next(known for known in INPUT_FORMATS if start.startswith(known.magic))
        try:
            module = importlib.import_module(f"jetcal.ntuple.formats.{known.module}")
        except ImportError as error:
            raise JetcalError(
                f"reading {item.path} needs {error.name}: pip install 'jetcal[{known.extra}]'"
            ) from None
        file: TreeFile = module.open_file(item, source)
        cleanup.pop_all()
        return file
