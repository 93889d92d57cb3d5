"""Finding the tree and the preset of a file, and filling in the options from them."""

from jetcal.base.errors import JetcalError
from jetcal.ntuple.expression import Number, branches_in, walk
from jetcal.ntuple.options import InputOptions
from jetcal.ntuple.parser import parse
from jetcal.ntuple.presets import NO_PRESET, PRESETS, Preset
from jetcal.ntuple.table import BadFileError, Container, Table


def has_branches(table: Table, expression: str) -> bool:
    """Whether the table has all that the expression uses."""
    return all(table.has(branch.name) for branch in branches_in(parse(expression, table.has)))


def detect_preset(table: Table) -> str:
    fitting = (name for name, preset in PRESETS.items() if all(map(table.has, preset.marks)))
    return next(fitting, NO_PRESET)


def _fits(table: Table, options: InputOptions) -> bool:
    if given := [text for text in (options.truth, options.reco) if text]:
        return all(has_branches(table, text) for text in given)
    if options.preset in PRESETS:
        return all(map(table.has, PRESETS[options.preset].marks))
    return detect_preset(table) != NO_PRESET


def choose_table(container: Container, tree: str | None, options: InputOptions) -> Table:
    """The table that was named, or else the one that has the jets."""
    trees, path = container.trees, container.path
    if tree := tree or options.tree:
        return container.table(tree)
    if not trees:
        raise BadFileError(f"{path} holds no TTree or RNTuple")
    if len(trees) == 1:
        return container.table(trees[0])
    presets = [PRESETS[options.preset]] if options.preset in PRESETS else PRESETS.values()
    usual = [name for name in trees if any(name in preset.trees for preset in presets)]
    # Trying the usual names first also spares opening metadata trees, which can take seconds.
    for group in (usual, trees):
        fitting = [name for name in group if _fits(container.table(name), options)]
        if len(fitting) == 1:
            return container.table(fitting[0])
        if fitting:
            listed = ", ".join(map(str, fitting))
            raise JetcalError(f"{path} has several trees with jets; choose with --tree: {listed}")
    if len(usual) == 1:
        return container.table(usual[0])
    listed = ", ".join(map(str, trees[:20]))
    raise BadFileError(f"no tree of {path} has the jets asked for; choose with --tree: {listed}")


def resolve(table: Table, options: InputOptions) -> InputOptions:
    """The options with all that the preset decides written out. Resolving again changes nothing."""
    name = options.preset or detect_preset(table)
    preset = PRESETS.get(name, Preset((), (), {}))
    defaults = dict(preset.required)
    defaults |= {key: text for key, text in preset.optional.items() if has_branches(table, text)}
    if options.truth:
        # With no truth collection in the file, the user's truth must be paired already.
        for key in ("truth_eta", "truth_phi"):
            if key in defaults and not has_branches(table, defaults[key]):
                del defaults[key]
    if options.unit is None and preset.unit == "MeV":
        _refuse_double_conversion(table, options, name)
    defaults |= {"preset": name, "unit": preset.unit}
    missing = {key: text for key, text in defaults.items() if getattr(options, key) is None}
    return options.model_copy(update=missing)


def _refuse_double_conversion(table: Table, options: InputOptions, preset: str) -> None:
    for text in filter(None, (options.truth, options.reco)):
        if {Number(1e3), Number(1e-3)} & set(walk(parse(text, table.has))):
            raise JetcalError(
                f"{text!r} seems to convert to GeV, which the {preset} preset does too; "
                "leave the conversion out, or say with --unit what truth and reco are in"
            )
