"""What an ntuple holds, and a command that derives a calibration from it."""

import shlex
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from jetcal.base.choices import LARGEST_MEDIAN_IN_GEV
from jetcal.base.errors import JetcalError
from jetcal.base.files import PathLike
from jetcal.base.urls import without_credentials
from jetcal.config.input_files import InputFile
from jetcal.config.input_options import InputOptions
from jetcal.config.presets import NO_PRESET, PRESETS
from jetcal.ntuple.finding import find_files
from jetcal.ntuple.formats import errors_name_file, open_tree_file
from jetcal.ntuple.formats.tree import Tree, TreeFile, dotted
from jetcal.ntuple.guessing import guess_event_branches, guess_jets, likeness_to_jets, worth_showing
from jetcal.ntuple.joined_tree import SAMPLE_ENTRIES, JoinedTree, choose_tree
from jetcal.ntuple.pairing import make_pairs
from jetcal.ntuple.quantities import apply_preset
from jetcal.ntuple.read_plan import Request, make_read_plan
from jetcal.ntuple.skim_note import read_skim_note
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


def _first_pairs(tree: JoinedTree, options: InputOptions, most: int = SAMPLE_ENTRIES) -> Pairs:
    """Try the options on the first entries; raise if they give no pair."""
    plan = make_read_plan(tree, Request(options), read_skim_note(tree.file, tree.name))
    entries = min(tree.entries, most)
    if not entries:
        raise JetcalError("there are no entries")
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


def _guesses(tree: JoinedTree) -> Iterator[dict[str, str]]:
    """From the tree's own branches, and then with those of each other tree of its length."""
    names = tree.short_names
    yield from guess_jets(names)
    for other in tree.other_trees():
        if other.entries == tree.entries:
            beside = [
                f"{dotted(other.name or '')}.{other.short_name(n)}" for n in other.branch_names
            ]
            yield from (jets for jets in guess_jets([*names, *beside]) if jets["reco"] in names)


def _guess(tree: JoinedTree, options: InputOptions) -> InputOptions | None:
    """Complete the options with the likeliest branches that do give pairs."""
    for jets in _guesses(tree):
        guessed = _with(options, {"preset": NO_PRESET, **jets})
        try:
            pairs = _first_pairs(tree, guessed)
        except JetcalError:
            continue
        if not _goes_with_truth(pairs):
            continue
        if np.median(pairs.truth) > LARGEST_MEDIAN_IN_GEV:
            guessed = _with(guessed, {"unit": "MeV"})
        for key, candidates in guess_event_branches(tree.short_names).items():
            for text in (form for name in candidates[:3] for form in (name, f"{name}[0]")):
                with suppress(JetcalError):
                    _first_pairs(tree, extended := _with(guessed, {key: text}))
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
        likeness = {t: likeness_to_jets(t.name or "", list(t.branch_names)) for t in trees}
        best = max(trees, key=lambda tree: (likeness[tree], tree.entries))
        return best, str(error)


def _working_options(
    tree: JoinedTree, options: InputOptions, notes: list[str]
) -> InputOptions | None:
    """The options if they give pairs, or else a guess that does. `notes` gets the reason."""
    try:
        _first_pairs(tree, options)
        return options
    except JetcalError as error:
        is_complete = options.truth and options.reco
        if not is_complete and (guessed := _guess(tree, options)):
            notes.append(
                "the branches were guessed from their names: check them, the unit, and that "
                "reco is the uncalibrated value"
            )
            return guessed
        if is_complete or apply_preset(tree, options).preset != NO_PRESET:
            notes.append(str(error))
        else:
            notes.append("no truth jets to pair were recognised: give --truth and --reco")
        return None


def describe(path: PathLike, options: InputOptions) -> Description:
    """Look at the file, or at the first of those that a glob, directory or list names."""
    found = find_files([path]).with_friends(options.friend)
    item, *others = found.files
    notes = [f"this is the first of {len(others) + 1} files"] if others else []
    with errors_name_file(item.path):
        file = open_tree_file(item)
        main, doubt = _choose(file, item, options)
        tree = JoinedTree(file, main, options.event)
        if doubt:
            notes.append(doubt)
            options = options.model_copy(update={"tree": tree.name})
        working = _working_options(tree, options, notes)
        resolved = apply_preset(tree, working or options)
        if preset := PRESETS.get(resolved.preset or ""):
            notes += [preset.caveat] if preset.caveat else []
            if working and preset.is_convention:
                working = _with(working, dict(preset.required))
        command = pairs = None
        if working:
            pairs = _first_pairs(tree, working, _TRIAL_ENTRIES)
            flags = flags_for(working.model_dump(exclude_defaults=True))
            name = without_credentials(str(path))
            command = shlex.join(["jetcal", "derive", name, *flags, "-o", "out"])
        keys = (*_QUANTITIES, "unit") if working else ("reco", "reco_eta", "reco_phi", "unit")
        types = {}
        for name in worth_showing(tree.short_names, [resolved.truth or "", resolved.reco or ""]):
            owner, own = tree.owner(name)
            types[name] = owner.type_of(owner.locate(own)[0])
        return Description(
            path=item.path,
            trees={name or "": _entries(file, name) for name in file.tree_names},
            tree=tree.name,
            preset=None if resolved.preset == NO_PRESET else resolved.preset,
            quantities={key: text for key in keys if (text := getattr(resolved, key))},
            branches=types,
            command=command,
            notes=(*notes, *found.warnings),
            pairs=pairs,
            has_more=bool(others) or tree.entries > _TRIAL_ENTRIES,
        )
