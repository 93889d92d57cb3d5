"""What an ntuple holds, and a command that derives a calibration from it."""

import shlex
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from jetcal.base.errors import JetcalError
from jetcal.base.files import PathLike
from jetcal.ntuple.chunks import SAMPLE_ENTRIES
from jetcal.ntuple.detection import choose_table, resolve
from jetcal.ntuple.formats import open_container
from jetcal.ntuple.guessing import guess_event_branches, guess_jets, jet_like, worth_showing
from jetcal.ntuple.options import InputOptions
from jetcal.ntuple.pairing import make_pairs
from jetcal.ntuple.plan import make_plan
from jetcal.ntuple.presets import NO_PRESET
from jetcal.ntuple.quantities import parse_quantities
from jetcal.ntuple.skim_format import SkimNote, read_skim_note
from jetcal.ntuple.sources import Source, expand
from jetcal.ntuple.table import Container, Table, concerning
from jetcal.response.pairs import Pairs

_QUANTITIES = ("truth", "reco", "truth_eta", "truth_phi", "reco_eta", "reco_phi", "weight", "event")
_MEV_MEDIAN = 3000.0


@dataclass(frozen=True)
class Description:
    """An ntuple as ``jetcal inspect`` shows it.

    Attributes
    ----------
    trees
        Entries by tree; None for a tree that cannot be read. Parquet and npz have the one tree "".
    tree
        The tree that the rest describes.
    quantities
        The expression for each input option, and the unit.
    branches
        The types of the branches whose names suggest jets.
    command
        A ``jetcal derive`` line whose options gave pairs on the first entries, if any did.
    """

    path: str
    trees: dict[str, int | None]
    tree: str | None
    preset: str | None
    quantities: dict[str, str]
    branches: dict[str, str]
    command: str | None
    notes: tuple[str, ...]


def _first_pairs(table: Table, options: InputOptions, skim: SkimNote | None) -> Pairs:
    """Try the options on the first entries; raise if they give no pair."""
    options = resolve(table, options)
    quantities = parse_quantities(table, options, ())
    entries = min(table.entries, SAMPLE_ENTRIES)
    if not entries:
        raise JetcalError("there are no entries")
    sample = table.read(quantities.branches, 0, entries)
    pairs = make_pairs(make_plan(table, options, quantities, skim), sample, entries)
    if np.isnan(pairs.reco).all():
        raise JetcalError(f"the first {entries} entries have no selected pair of truth and reco")
    return pairs


def _with(options: InputOptions, guesses: dict[str, str]) -> InputOptions:
    return options.model_copy(
        update={key: text for key, text in guesses.items() if getattr(options, key) is None}
    )


def _guess(table: Table, options: InputOptions) -> InputOptions | None:
    """Complete the options with the likeliest branches that do give pairs."""
    names = [table.short_name(stored) for stored in table.names]
    for jets in guess_jets(names):
        guessed = _with(options, {"preset": NO_PRESET, **jets})
        try:
            truth = _first_pairs(table, guessed, None).truth
        except JetcalError:
            continue
        if np.median(truth) > _MEV_MEDIAN:
            guessed = _with(guessed, {"unit": "MeV"})
        for key, candidates in guess_event_branches(names).items():
            for text in (form for name in candidates[:3] for form in (name, f"{name}[0]")):
                with suppress(JetcalError):
                    _first_pairs(table, extended := _with(guessed, {key: text}), None)
                    guessed = extended
                    break
        return guessed
    return None


def _flags(options: dict[str, Any]) -> Iterator[str]:
    for key, value in options.items():
        flag = f"--{key.replace('_', '-')}"
        if isinstance(value, dict):
            value = [f"{name}={text}" for name, text in value.items()]
        for item in value if isinstance(value, list) else [value]:
            yield from [flag] if item is True else [flag, str(item)]


def _entries(container: Container, tree: str | None) -> int | None:
    with suppress(JetcalError):
        return container.table(tree).entries
    return None


def _choose(
    container: Container, source: Source, options: InputOptions
) -> tuple[Table, str | None]:
    """The table to describe, and why it has to be named if it is not found by itself."""
    try:
        return choose_table(container, source.tree, options), None
    except JetcalError as error:
        readable = [tree for tree in container.trees if _entries(container, tree) is not None]
        if source.tree or options.tree or not readable:
            raise
        tables = [container.table(tree) for tree in readable]
        best = max(tables, key=lambda table: (bool(jet_like(list(table.names))), table.entries))
        return best, str(error)


def describe(file: PathLike, options: InputOptions) -> Description:
    """Look at the file, or at the first of those that a glob, directory or list names."""
    source, *others = expand([file])
    notes = [f"this is the first of {len(others) + 1} files"] if others else []
    with concerning(source.path), closing(open_container(source.path)) as container:
        table, doubt = _choose(container, source, options)
        if doubt:
            notes.append(doubt)
            options = options.model_copy(update={"tree": table.tree})
        working: InputOptions | None = options
        try:
            _first_pairs(table, options, read_skim_note(container, table.tree))
        except JetcalError as error:
            complete = options.truth and options.reco
            working = None if complete else _guess(table, options)
            if working:
                notes.append(
                    "the branches were guessed from their names: check them, the unit, and that "
                    "reco is the uncalibrated value"
                )
            elif complete or resolve(table, options).preset != NO_PRESET:
                notes.append(str(error))
            else:
                notes.append("no truth jets to pair were recognised: give --truth and --reco")
        resolved = resolve(table, working or options)
        command = None
        if working:
            flags = _flags(working.model_dump(exclude_defaults=True))
            command = shlex.join(["jetcal", "derive", str(file), *flags, "-o", "out"])
        stored = {table.short_name(name): name for name in table.names}
        keys = (*_QUANTITIES, "unit") if working else ("reco", "reco_eta", "reco_phi", "unit")
        quantities = {key: text for key in keys if (text := getattr(resolved, key))}
        shown = worth_showing(list(stored), [resolved.truth or "", resolved.reco or ""])
        return Description(
            path=source.path,
            trees={tree or "": _entries(container, tree) for tree in container.trees},
            tree=table.tree,
            preset=None if resolved.preset == NO_PRESET else resolved.preset,
            quantities=quantities,
            branches={name: table.type_of(stored[name]) for name in shown},
            command=command,
            notes=tuple(notes),
        )
