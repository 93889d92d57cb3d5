"""Finding the tree and the preset of a file, and filling in the options from them."""

from contextlib import ExitStack

from jetcal.base.errors import JetcalError
from jetcal.config.input_options import InputOptions
from jetcal.config.presets import NO_PRESET, PRESETS, Preset
from jetcal.ntuple.expressions.nodes import Number, branches_in, walk
from jetcal.ntuple.expressions.parser import parse
from jetcal.ntuple.files.input_file import InputFile
from jetcal.ntuple.formats.bad_file import BadFileError, errors_name_file
from jetcal.ntuple.formats.opener import open_tree_file
from jetcal.ntuple.formats.tree import Tree, TreeFile
from jetcal.ntuple.joined_tree import JoinedTree, own_name


def has_branches(tree: Tree, expression: str) -> bool:
    """Whether the tree has all that the expression uses."""
    return all(tree.has(branch.name) for branch in branches_in(parse(expression, tree.has)))


def detect_preset(tree: Tree) -> str:
    fitting = (name for name, preset in PRESETS.items() if all(map(tree.has, preset.marks)))
    return next(fitting, NO_PRESET)


def _owns(tree: Tree, expression: str) -> bool:
    def has(name: str) -> bool:
        return own_name(tree, name) is not None

    return all(has(branch.name) for branch in branches_in(parse(expression, has)))


def _fits(tree: Tree, options: InputOptions) -> bool:
    if given := [text for text in (options.truth, options.reco) if text]:
        return all(_owns(tree, text) for text in given)
    if options.preset in PRESETS:
        return all(map(tree.has, PRESETS[options.preset].marks))
    return detect_preset(tree) != NO_PRESET


def choose_tree(file: TreeFile, named: str | None, options: InputOptions) -> Tree:
    """The tree that was named, or else the one that has the jets."""
    names, path = file.tree_names, file.path
    if named := named or options.tree:
        return file.tree(named)
    if not names:
        hint = "; its histograms are for `jetcal derive`, with no ntuple beside them"
        raise BadFileError(
            f"{path} holds no TTree or RNTuple{hint if file.histogram_names else ''}"
        )
    if len(names) == 1:
        return file.tree(names[0])
    presets = [PRESETS[options.preset]] if options.preset in PRESETS else PRESETS.values()
    usual = [name for name in names if any(name in preset.trees for preset in presets)]
    # Trying the usual names first also spares opening metadata trees, which can take seconds.
    # If the truth and the reco jets are in different trees, that of the reco jets leads.
    reco_alone = options.model_copy(update={"truth": None}) if options.reco else options
    for group, asked in ((usual, options), (names, options), (names, reco_alone)):
        fitting = [name for name in group if _fits(file.tree(name), asked)]
        if len(fitting) == 1:
            return file.tree(fitting[0])
        if fitting:
            listed = ", ".join(map(str, fitting))
            raise JetcalError(f"{path} has several trees with jets; choose with --tree: {listed}")
    if len(usual) == 1:
        return file.tree(usual[0])
    listed = ", ".join(map(str, names[:20]))
    raise BadFileError(f"no tree of {path} has the jets asked for; choose with --tree: {listed}")


def open_events(item: InputFile, options: InputOptions) -> JoinedTree:
    """The tree with the jets, joined with its friends. The caller closes it."""
    with ExitStack() as cleanup, errors_name_file(item.path):
        file = open_tree_file(item)
        cleanup.callback(file.close)
        main = choose_tree(file, item.tree, options)
        cleanup.pop_all()
        return JoinedTree(file, main, item.friends)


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
    if "max_dr" in options.model_fields_set and preset.dr and tree.has(preset.dr):
        given = (options.truth_eta, options.truth_phi, options.reco_phi, options.match_index)
        defaults |= {} if any(given) else {"dr": preset.dr}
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
