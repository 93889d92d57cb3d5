"""Friend trees: the calibrated value of every reco jet, entry for entry with its input."""

import hashlib
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from jetcal.base.arrays import Floats
from jetcal.base.choices import UNITS_PER_GEV
from jetcal.base.errors import BadFileError, JetcalError
from jetcal.base.files import PathLike, check_writable
from jetcal.base.findings import skipped_inputs
from jetcal.base.own_files import (
    FRIEND,
    ROOT_NOTES,
    check_replaceable,
    claimed_file,
    refuse_existing,
    refuse_inputs,
)
from jetcal.base.urls import is_url
from jetcal.config.input_files import InputFile
from jetcal.config.input_options import InputOptions
from jetcal.ntuple.collection import Collection
from jetcal.ntuple.expressions import branches_in
from jetcal.ntuple.finding import find_files
from jetcal.ntuple.formats import INPUT_SUFFIXES, errors_name_file
from jetcal.ntuple.joined_tree import JoinedTree, open_events
from jetcal.ntuple.quantities import apply_preset, named_quantities, parse_jets, parse_variables
from jetcal.ntuple.root_writer import append, jet_lists, new_root_file
from jetcal.ntuple.skim_note import raw_value, read_skim_note

FRIEND_TREE = "jetcal"

Calibrate = Callable[[Floats, dict[str, Floats]], dict[str, Floats]]
"""From raw values in GeV and their variables to the friend's branches, without their prefix."""

_IN_GEV = ("calibrated", "mass")

_RECO_OPTIONS = {"preset", "tree", "reco", "reco_eta", "reco_phi", "unit", "variable", "event"}
_RECO_OPTIONS |= {"quantity", "reco_mass"}


def _output_paths(inputs: Sequence[InputFile], directory: Path) -> list[Path]:
    paths = [urlsplit(s.path).path if is_url(s.path) else s.path for s in inputs]
    stems = [path.stem if path.suffix in INPUT_SUFFIXES else path.name for path in map(Path, paths)]
    uses = Counter(stem.lower() for stem in stems)  # Some file systems ignore letter case.
    outputs = []
    for item, stem in zip(inputs, stems, strict=True):
        digest = hashlib.sha256(ascii(item.specification).encode()).hexdigest()[:12]
        name = stem if uses[stem.lower()] == 1 else f"{stem}_{digest}"
        outputs.append(directory / f"{name}_jetcal.root")
    return outputs


class _Friend:
    """Computes the friend's branches for the entries of one tree."""

    def __init__(
        self,
        tree: JoinedTree,
        options: InputOptions,
        variables: Sequence[str],
        calibrate: Calibrate,
    ) -> None:
        options = apply_preset(tree, options)
        reco = parse_jets(tree, options, "reco")
        named = named_quantities(tree, options, {"reco": reco}, reco.eta)
        self._table = tree
        self._calibrate = calibrate
        self._reco = reco.value
        self._variables = parse_variables(tree, variables, named)
        self.expression = options.reco
        self._branches = branches_in(reco.value, *self._variables.values())
        self._per_gev = UNITS_PER_GEV[options.unit or "GeV"]

    def ranges(self) -> list[tuple[int, int]]:
        tree = self._table
        size = tree.entries_per_chunk(tree.sample(self._branches))
        # An empty input still gets a friend with the right branches.
        return tree.ranges(self._branches, 0, tree.entries, size) or [(0, 0)]

    def batch(self, start: int, stop: int) -> dict[str, Any]:
        columns = self._table.read(self._branches, start, stop)
        jets = Collection(columns, stop - start, self._reco)
        variables = {name: jets.floats(node) for name, node in self._variables.items()}
        members = {
            name: values * self._per_gev if name in _IN_GEV else values
            for name, values in self._calibrate(jets.floats(self._reco), variables).items()
        }
        if jets.jagged:
            return {FRIEND_TREE: jet_lists(jets.offsets, members)}
        return {f"{FRIEND_TREE}_{name}": values for name, values in members.items()}


def write_friends(
    files: Sequence[PathLike],
    directory: PathLike,
    options: InputOptions,
    variables: Sequence[str],
    calibrate: Calibrate,
    force: bool = False,
    progress: Callable[[int, int], None] | None = None,
    check_reco: Callable[[str], None] | None = None,
) -> list[Path]:
    """Write ``NAME_jetcal.root`` for each input, and return the paths in the order of the inputs.

    Its tree ``jetcal`` has what `calibrate` gives, in the unit of the input. Options about truth,
    weights and selection are ignored. `progress` gets the files done and in total, and
    `check_reco` the expression that each file's raw value comes from.

    An output that exists is refused before any work unless `force` is set: it may stem from another
    calibration, or from another input of the same name.
    """
    found = find_files(files)
    if ranged := next((item for item in found.files if item.entries), None):
        raise JetcalError(f"a friend tree has every entry, so {ranged.path} cannot have a range")
    unweighted = [replace(item, factor=1.0, normalisation=None) for item in found.files]
    found = replace(found, files=unweighted).with_friends(options.friend).without_repeats()
    inputs = found.files
    outputs = _output_paths(inputs, Path(directory))
    check_writable(directory)
    refuse_inputs(outputs, found.paths)
    for output in outputs:
        check_replaceable(output, FRIEND, force)
        refuse_existing(output, force)
    reco_options = InputOptions.parse(options.model_dump(include=_RECO_OPTIONS))

    written = []
    failures = []
    for done, (item, output) in enumerate(zip(inputs, outputs, strict=True), start=1):
        try:
            with errors_name_file(item.path):
                tree = open_events(item, reco_options)
                friend = _Friend(tree, reco_options, variables, calibrate)
                if check_reco:
                    check_reco(raw_value(friend.expression, read_skim_note(tree.file, tree.name)))
                with claimed_file(output, FRIEND, force), new_root_file(output) as file:
                    for start, stop in friend.ranges():
                        append(file, FRIEND_TREE, friend.batch(start, stop))
                    file[ROOT_NOTES[FRIEND]] = InputFile(item.path, tree.name).specification
            written.append(output)
        except BadFileError as error:
            if not options.skip_bad_files:
                raise
            failures.append(error)
        if progress:
            progress(done, len(inputs))
    if not written:
        raise JetcalError(f"no input is usable: {failures[0]}")
    for note in found.warnings + skipped_inputs(map(str, failures)):
        note.warn(stacklevel=2)
    return written
