"""Writing simulated events in the layout of CMS NanoAOD."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jetcal.base.errors import JetcalError
from jetcal.base.files import PathLike
from jetcal.base.own_files import SIMULATION_NOTE
from jetcal.base.version import __version__
from jetcal.ntuple.expressions.nodes import Values
from jetcal.ntuple.writing.root_writer import append, jet_lists, new_root_file

_COLLECTIONS = ("GenJet", "Jet")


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
        directory[SIMULATION_NOTE] = __version__
