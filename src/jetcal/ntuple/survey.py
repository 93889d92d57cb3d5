"""The plan for reading a dataset: made from its first file, and checked against the others."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

from jetcal.base.errors import JetcalError
from jetcal.config.input_options import InputOptions
from jetcal.config.provenance import InputRecord
from jetcal.ntuple.files.input_file import InputFile, repeat_warning
from jetcal.ntuple.formats.bad_file import BadFileError, UnreadableError, errors_name_file
from jetcal.ntuple.formats.tree import Tree
from jetcal.ntuple.joined_tree import JoinedTree
from jetcal.ntuple.layouts.detection import apply_preset, open_events
from jetcal.ntuple.layouts.quantities import Quantities, parse_quantities
from jetcal.ntuple.layouts.skim_note import UNMATCHED_TREE, SkimNote, read_skim_note
from jetcal.ntuple.normalisation import normalisation_warnings, sample_factors
from jetcal.ntuple.selection.read_plan import ReadPlan, make_read_plan
from jetcal.ntuple.setting_warnings import setting_warnings
from jetcal.ntuple.visit import Chunk, Part, Visit, Visitor

MapInOrder = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
"""Like `map`, but free to work on threads or on a cluster."""


@dataclass
class Survey:
    """The first file with entries decides how the jets are read. All others must be like it."""

    options: InputOptions
    variables: Sequence[str]
    if_known: Sequence[str]
    chunks: list[Chunk] = field(default_factory=list)
    inputs: list[InputRecord] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)

    def _plan_from(
        self, item: InputFile, even_if_empty: bool
    ) -> tuple[ReadPlan, JoinedTree] | None:
        with ExitStack() as cleanup, errors_name_file(item.path):
            joined = open_events(item, self.options)
            cleanup.callback(joined.close)
            skim, tree = read_skim_note(joined.file, joined.name), joined
            if skim and not tree.entries:
                tree = JoinedTree(joined.file, joined.file.tree(UNMATCHED_TREE))
            if not (tree.entries or even_if_empty):
                return None
            options = apply_preset(tree, self.options)
            quantities = parse_quantities(tree, options, self.variables, self.if_known)
            plan = _plan_with_usable_variables(tree, options, quantities, skim)
            self.warnings += setting_warnings(plan, tree, item.tree)
            cleanup.pop_all()
            return plan, joined

    def first_plan(self, inputs: Sequence[InputFile]) -> tuple[ReadPlan, InputFile, JoinedTree]:
        """The plan, and the file that it came from, which is still open.

        A shard with nothing to read needs one too, or it could not be merged with the others.
        """
        errors: list[BadFileError] = []
        for even_if_empty in (False, True):
            for item in inputs:
                try:
                    if planned := self._plan_from(item, even_if_empty):
                        return planned[0], item, planned[1]
                except BadFileError as error:
                    if not (self.options.skip_bad_files or even_if_empty):
                        raise
                    errors.append(error)
        raise JetcalError(f"no input is usable: {errors[0]}" if len(inputs) > 1 else f"{errors[0]}")

    def add(self, plan: ReadPlan, visits: Iterable[Visit], own: set[InputFile]) -> ReadPlan:
        """Take the entries of the files in `own`; any others only count in the sums of weights.

        Returns the plan without the optional quantities that some file lacks.
        """
        used: dict[str, Visit] = {}
        failed = []
        for visit in visits:
            if visit.failure:
                failed.append(visit)
            elif visit.identity in used:
                self.warnings.append(repeat_warning(visit.item, used[visit.identity].item))
            else:
                used[visit.identity] = visit
        self.skipped += [visit.failure for visit in failed if visit.item in own]
        items = [visit.item for visit in used.values()]
        self.warnings += normalisation_warnings(items, [visit.item for visit in failed])
        factors = sample_factors((visit.item, visit.sum_of_weights) for visit in used.values())
        for visit in (visit for visit in used.values() if visit.item in own):
            item = visit.item
            update: dict[str, Any] = {}
            if item.normalisation:
                update = {"sample": item.normalisation.specification}
                update |= {"sample_factor": factors[item.normalisation]}
            factor = item.factor * update.get("sample_factor", 1.0)
            update["factor"] = factor
            self.inputs += [record.model_copy(update=update) for record in visit.records]
            self.chunks += [replace(chunk, factor=factor) for chunk in visit.chunks]
            if visit.quantities is None:
                self.warnings.append(f"{item.path} has no entries")
            else:
                plan = replace(plan, quantities=plan.quantities.common_with(visit.quantities))
        return plan


def visit_all(
    visitor: Visitor,
    tasks: Sequence[tuple[InputFile, Part]],
    first: tuple[InputFile, JoinedTree],
    map_in_order: MapInOrder,
) -> Iterator[Visit]:
    """The file that the plan came from is not opened again."""
    item, tree = first
    task = next((task for task in tasks if task[0] is item), None)
    if task is None:
        tree.close()
    first_visit = task and visitor(task, tree)
    others = iter(map_in_order(visitor, [each for each in tasks if each is not task]))
    for each in tasks:
        yield first_visit if first_visit and each is task else next(others)
    next(others, None)  # Lets the threads or processes behind it end.


def _plan_with_usable_variables(
    tree: Tree, options: InputOptions, quantities: Quantities, skim: SkimNote | None
) -> ReadPlan:
    """A variable that nobody asked for must not cause an error, so it is left out instead."""
    try:
        return make_read_plan(tree, options, quantities, skim)
    except UnreadableError:
        raise
    except JetcalError:
        unusable = []
    for name in quantities.optional:
        try:
            make_read_plan(tree, options, quantities.without(quantities.optional - {name}), skim)
        except JetcalError:
            unusable.append(name)
    return make_read_plan(tree, options, quantities.without(unusable), skim)
