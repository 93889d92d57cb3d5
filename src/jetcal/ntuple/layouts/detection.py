"""Finding the tree and the preset of a file, and filling in the options from them."""

from jetcal.base.errors import JetcalError
from jetcal.config.input_options import InputOptions
from jetcal.config.presets import NO_PRESET, PRESETS, Preset
from jetcal.ntuple.expressions.nodes import Number, branches_in, walk
from jetcal.ntuple.expressions.parser import parse
from jetcal.ntuple.formats.tree import BadFileError, Tree, TreeFile


def has_branches(tree: Tree, expression: str) -> bool:
    """Whether the tree has all that the expression uses."""
    return all(tree.has(branch.name) for branch in branches_in(parse(expression, tree.has)))


def detect_preset(tree: Tree) -> str:
    fitting = (name for name, preset in PRESETS.items() if all(map(tree.has, preset.marks)))
    return next(fitting, NO_PRESET)


def _fits(tree: Tree, options: InputOptions) -> bool:
    if given := [text for text in (options.truth, options.reco) if text]:
        return all(has_branches(tree, text) for text in given)
    if options.preset in PRESETS:
        return all(map(tree.has, PRESETS[options.preset].marks))
    return detect_preset(tree) != NO_PRESET


def choose_tree(file: TreeFile, named: str | None, options: InputOptions) -> Tree:
    """The tree that was named, or else the one that has the jets."""
    names, path = file.tree_names, file.path
    if named := named or options.tree:
        return file.tree(named)
    if not names:
        raise BadFileError(f"{path} holds no TTree or RNTuple")
    if len(names) == 1:
        return file.tree(names[0])
    presets = [PRESETS[options.preset]] if options.preset in PRESETS else PRESETS.values()
    usual = [name for name in names if any(name in preset.trees for preset in presets)]
    # Trying the usual names first also spares opening metadata trees, which can take seconds.
    for group in (usual, names):
        fitting = [name for name in group if _fits(file.tree(name), options)]
        if len(fitting) == 1:
            return file.tree(fitting[0])
        if fitting:
            listed = ", ".join(map(str, fitting))
            raise JetcalError(f"{path} has several trees with jets; choose with --tree: {listed}")
    if len(usual) == 1:
        return file.tree(usual[0])
    listed = ", ".join(map(str, names[:20]))
    raise BadFileError(f"no tree of {path} has the jets asked for; choose with --tree: {listed}")


def apply_preset(tree: Tree, options: InputOptions) -> InputOptions:
    """Fill in the options that were not given from the preset, which is detected if need be."""
    name = options.preset or detect_preset(tree)
    preset = PRESETS.get(name, Preset((), (), {}))
    defaults = dict(preset.required)
    defaults |= {key: text for key, text in preset.optional.items() if has_branches(tree, text)}
    if options.truth:
        # With no truth collection in the file, the user's truth must be paired already.
        for key in ("truth_eta", "truth_phi"):
            if key in defaults and not has_branches(tree, defaults[key]):
                del defaults[key]
    if options.unit is None and preset.unit == "MeV":
        _refuse_double_conversion(tree, options, name)
    defaults |= {"preset": name, "unit": preset.unit}
    missing = {key: text for key, text in defaults.items() if getattr(options, key) is None}
    return options.model_copy(update=missing)


def _refuse_double_conversion(tree: Tree, options: InputOptions, preset: str) -> None:
    for text in filter(None, (options.truth, options.reco)):
        if {Number(1e3), Number(1e-3)} & set(walk(parse(text, tree.has))):
            raise JetcalError(
                f"{text!r} seems to convert to GeV, which the {preset} preset does too; "
                "leave the conversion out, or say with --unit what truth and reco are in"
            )
