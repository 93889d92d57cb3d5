"""What an ntuple holds, and a command that derives a calibration from it."""

import shlex
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from jetcal.base.errors import JetcalError
from jetcal.base.files import PathLike
from jetcal.base.units import LARGEST_MEDIAN_IN_GEV
from jetcal.base.urls import without_credentials
from jetcal.config.input_options import InputOptions
from jetcal.config.presets import NO_PRESET, PRESETS
from jetcal.ntuple.chunks import SAMPLE_ENTRIES
from jetcal.ntuple.files.expansion import expand_input_files
from jetcal.ntuple.files.friends import with_friends
from jetcal.ntuple.files.input_file import InputFile
from jetcal.ntuple.formats.bad_file import errors_name_file
from jetcal.ntuple.formats.opener import open_tree_file
from jetcal.ntuple.formats.tree import Tree, TreeFile
from jetcal.ntuple.joined_tree import JoinedTree
from jetcal.ntuple.layouts.detection import apply_preset, choose_tree
from jetcal.ntuple.layouts.guessing import (
    guess_event_branches,
    guess_jets,
    likeness_to_jets,
    worth_showing,
)
from jetcal.ntuple.layouts.quantities import parse_quantities
from jetcal.ntuple.layouts.skim_note import SkimNote, read_skim_note
from jetcal.ntuple.selection.pairing import make_pairs
from jetcal.ntuple.selection.read_plan import make_read_plan
from jetcal.response.pairs import Pairs

_QUANTITIES = ("truth", "reco", "truth_eta", "truth_phi", "reco_eta", "reco_phi", "weight", "event")
_USUAL_RESPONSES = (0.1, 10.0)
_TRIAL_ENTRIES = 50_000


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
        A ``jetcal derive`` line whose options gave `pairs` on the first entries, if any did.
    has_more
        Whether the command would read more entries than those.
    """

    path: str
    trees: dict[str, int | None]
    tree: str | None
    preset: str | None
    quantities: dict[str, str]
    branches: dict[str, str]
    command: str | None
    notes: tuple[str, ...]
    pairs: Pairs | None
    has_more: bool


def _first_pairs(
    tree: Tree, options: InputOptions, skim: SkimNote | None, most: int = SAMPLE_ENTRIES
) -> Pairs:
    """Try the options on the first entries; raise if they give no pair."""
    options = apply_preset(tree, options)
    quantities = parse_quantities(tree, options, ())
    entries = min(tree.entries, most)
    if not entries:
        raise JetcalError("there are no entries")
    plan = make_read_plan(tree, options, quantities, skim)
    pairs = make_pairs(plan, tree.read(plan.quantities.branches, 0, entries), entries)
    if np.isnan(pairs.reco).all():
        raise JetcalError(f"the first {entries} entries have no selected pair of truth and reco")
    return pairs


def _goes_with_truth(pairs: Pairs) -> bool:
    """Unrelated collections may have equal lengths, or jets that happen to lie close."""
    matched = np.isfinite(pairs.reco)
    response = pairs.reco[matched] / pairs.truth[matched]
    low, typical, high = np.percentile(response, [25, 50, 75])
    return bool(_USUAL_RESPONSES[0] < typical < _USUAL_RESPONSES[1] and high - low < typical)


def _with(options: InputOptions, guesses: dict[str, str]) -> InputOptions:
    return options.model_copy(
        update={key: text for key, text in guesses.items() if getattr(options, key) is None}
    )


def _guess(tree: Tree, options: InputOptions) -> InputOptions | None:
    """Complete the options with the likeliest branches that do give pairs."""
    names = [tree.short_name(stored) for stored in tree.branch_names]
    for jets in guess_jets(names):
        guessed = _with(options, {"preset": NO_PRESET, **jets})
        try:
            pairs = _first_pairs(tree, guessed, None)
        except JetcalError:
            continue
        if not _goes_with_truth(pairs):
            continue
        if np.median(pairs.truth) > LARGEST_MEDIAN_IN_GEV:
            guessed = _with(guessed, {"unit": "MeV"})
        for key, candidates in guess_event_branches(names).items():
            for text in (form for name in candidates[:3] for form in (name, f"{name}[0]")):
                with suppress(JetcalError):
                    _first_pairs(tree, extended := _with(guessed, {key: text}), None)
                    guessed = extended
                    break
        return guessed
    return None


def flags_for(options: dict[str, Any]) -> Iterator[str]:
    for key, value in options.items():
        flag = f"--{key.replace('_', '-')}"
        if isinstance(value, dict):
            value = [f"{name}={text}" for name, text in value.items()]
        for item in value if isinstance(value, list) else [value]:
            yield from [flag] if item is True else [flag, str(item)]


def _entries(file: TreeFile, name: str | None) -> int | None:
    with suppress(JetcalError):
        return file.tree(name).entries
    return None


def _choose(file: TreeFile, item: InputFile, options: InputOptions) -> tuple[Tree, str | None]:
    """The tree to describe, and why it has to be named if it is not found by itself."""
    try:
        return choose_tree(file, item.tree, options), None
    except JetcalError as error:
        readable = [name for name in file.tree_names if _entries(file, name) is not None]
        if item.tree or options.tree or not readable:
            raise
        trees = [file.tree(name) for name in readable]
        best = max(
            trees, key=lambda tree: (likeness_to_jets(list(tree.branch_names)), tree.entries)
        )
        return best, str(error)


def describe(path: PathLike, options: InputOptions) -> Description:
    """Look at the file, or at the first of those that a glob, directory or list names."""
    item, *others = with_friends(expand_input_files([path]), options.friend)
    notes = [f"this is the first of {len(others) + 1} files"] if others else []
    with errors_name_file(item.path), ExitStack() as cleanup:
        file = cleanup.enter_context(closing(open_tree_file(item)))
        main, doubt = _choose(file, item, options)
        tree = cleanup.enter_context(closing(JoinedTree(file, main, item.friends)))
        skim = read_skim_note(file, tree.name)
        if doubt:
            notes.append(doubt)
            options = options.model_copy(update={"tree": tree.name})
        working: InputOptions | None = options
        try:
            _first_pairs(tree, options, skim)
        except JetcalError as error:
            complete = options.truth and options.reco
            working = None if complete else _guess(tree, options)
            if working:
                notes.append(
                    "the branches were guessed from their names: check them, the unit, and that "
                    "reco is the uncalibrated value"
                )
            elif complete or apply_preset(tree, options).preset != NO_PRESET:
                notes.append(str(error))
            else:
                notes.append("no truth jets to pair were recognised: give --truth and --reco")
        resolved = apply_preset(tree, working or options)
        command = pairs = None
        if preset := PRESETS.get(resolved.preset or ""):
            notes += [preset.caveat] if preset.caveat else []
            if working and preset.is_convention:
                working = _with(working, dict(preset.required))
        if working:
            pairs = _first_pairs(tree, working, skim, _TRIAL_ENTRIES)
            flags = flags_for(working.model_dump(exclude_defaults=True))
            command = shlex.join(
                ["jetcal", "derive", without_credentials(str(path)), *flags, "-o", "out"]
            )
        stored = {tree.short_name(name): name for name in tree.branch_names}
        keys = (*_QUANTITIES, "unit") if working else ("reco", "reco_eta", "reco_phi", "unit")
        quantities = {key: text for key in keys if (text := getattr(resolved, key))}
        shown = worth_showing(list(stored), [resolved.truth or "", resolved.reco or ""])
        return Description(
            path=item.path,
            trees={name or "": _entries(file, name) for name in file.tree_names},
            tree=tree.name,
            preset=None if resolved.preset == NO_PRESET else resolved.preset,
            quantities=quantities,
            branches={name: tree.type_of(stored[name]) for name in shown},
            command=command,
            notes=tuple(notes),
            pairs=pairs,
            has_more=bool(others) or tree.entries > _TRIAL_ENTRIES,
        )
