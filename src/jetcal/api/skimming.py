"""Writing the selected pairs of a dataset as a small flat file."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jetcal.base.errors import JetcalError
from jetcal.base.files import PathLike
from jetcal.base.findings import Finding
from jetcal.base.own_files import SKIM, claimed_file
from jetcal.base.version import __version__
from jetcal.config.input_options import InputOptions
from jetcal.ntuple.dataset import Dataset, open_dataset
from jetcal.ntuple.expressions import Values
from jetcal.ntuple.finding import find_files
from jetcal.ntuple.formats.tree import dotted
from jetcal.ntuple.read_plan import Request
from jetcal.ntuple.root_writer import append, new_root_file
from jetcal.ntuple.skim_note import NOTE_NAME, PAIRS_TREE, STORED_COLUMN, UNMATCHED_TREE, SkimNote
from jetcal.response.pairs import (
    RECO_MASS,
    RECO_PT,
    TRUTH_ETA,
    TRUTH_MASS,
    TRUTH_PT,
    CutFlow,
    Pairs,
    add_cutflow,
)

_ALWAYS_STORED = ("truth", "reco", "weight", "event")
_STORED_IF_KNOWN: tuple[str, ...] = ("eta", "pileup", "phi", "rho", "area", "npv", "flavour")
_STORED_IF_KNOWN += (TRUTH_MASS, RECO_MASS, TRUTH_ETA, TRUTH_PT, RECO_PT)


@dataclass(frozen=True)
class SkimResult:
    """What went into a skim: the numbers of pairs and of truth jets with no match."""

    path: Path
    pairs: int
    unmatched: int
    cutflow: CutFlow
    options: InputOptions
    warnings: tuple[Finding, ...]
    skipped: tuple[str, ...]


def _column_name(variable: str) -> str:
    return variable.lower().replace(" ", "_") if " " in variable else dotted(variable)


def _columns(pairs: Pairs) -> dict[str, Values]:
    variables = {_column_name(name): values for name, values in pairs.variables.items()}
    if pairs.stored is not None:
        variables[STORED_COLUMN] = pairs.stored
    return {name: getattr(pairs, name) for name in _ALWAYS_STORED} | variables


def _note(dataset: Dataset) -> SkimNote:
    plan = dataset.plan
    variables = plan.quantities.variables
    of_reco = (_column_name(name) for name, node in variables.items() if plan.needs_match(node))
    columns = tuple(sorted({"reco", *of_reco}))
    return SkimNote(plan.counts_unmatched, columns, known_cuts=plan.known_cuts)


def _write_trees(
    directory: Any, dataset: Dataset, progress: Callable[[int, int], None] | None
) -> tuple[CutFlow, list[str]]:
    cutflow: CutFlow = {}
    skipped = list(dataset.skipped)
    done = 0
    total = sum(chunk.entries for chunk in dataset.chunks)
    for chunk in dataset.chunks:
        pairs = dataset.read(chunk)
        columns = _columns(pairs)
        matched = ~np.isnan(pairs.reco)
        for tree, rows in ((PAIRS_TREE, matched), (UNMATCHED_TREE, ~matched)):
            append(directory, tree, {name: values[rows] for name, values in columns.items()})
        add_cutflow(cutflow, pairs.cutflow)
        skipped += pairs.skipped
        done += chunk.entries
        if progress:
            progress(done, total)
    return cutflow, skipped


def _refuse_empty(dataset: Dataset, cutflow: CutFlow, skipped: Sequence[str]) -> None:
    fates = cutflow.get("truth jets", {})
    if not fates.get("paired"):
        counts = ", ".join(f"{count} {fate}" for fate, count in fates.items() if count)
        cause = f"truth jets: {counts}" if counts else next(iter(skipped), "no truth jets")
        first, *others = dataset.found.files
        more = f" and {len(others)} more" if others else ""
        raise JetcalError(f"no pairs to write from {first.specification}{more} ({cause})")


def skim(
    files: Sequence[PathLike],
    output: PathLike,
    options: InputOptions,
    variables: Sequence[str] = (),
    progress: Callable[[int, int], None] | None = None,
) -> SkimResult:
    """Write the pairs as the flat tree ``pairs``, and truth jets with no match as ``unmatched``.

    Both have truth, reco (in GeV), weight and event, the preset's variables where they are known,
    `variables`, and those that the options define. `progress` gets entries done and in total.
    """
    for name in variables:
        if not re.fullmatch(r"\w[\w./:]*", name, re.ASCII):
            raise JetcalError(f"{name!r} cannot name a branch; define it with --variable NAME=...")
    found = find_files(files)
    wanted = [name for name in (*variables, *options.variable) if name not in _ALWAYS_STORED]
    with (
        claimed_file(
            output, SKIM, force=True, inputs=found.with_friends(options.friend).paths
        ) as path,
        open_dataset(found, Request(options, wanted, _STORED_IF_KNOWN)) as dataset,
        new_root_file(path) as directory,
    ):
        cutflow, skipped = _write_trees(directory, dataset, progress)
        _refuse_empty(dataset, cutflow, skipped)
        directory[NOTE_NAME] = _note(dataset).to_json(
            jetcal_version=__version__,
            options=dataset.options.model_dump(exclude_none=True),
            inputs=[item.as_dict() for item in dataset.inputs],
            cutflow=cutflow,
            skipped=skipped,
        )
    return SkimResult(
        path=path,
        pairs=cutflow["truth jets"]["paired"],
        unmatched=cutflow["truth jets"]["unmatched"],
        cutflow=cutflow,
        options=dataset.options,
        warnings=tuple(dataset.warnings),
        skipped=tuple(skipped),
    )
