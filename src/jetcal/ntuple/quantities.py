"""The input options, completed from a preset, as expressions checked against a tree's branches."""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

from jetcal.base.choices import UNITS_PER_GEV
from jetcal.base.errors import BadFileError, JetcalError
from jetcal.config.input_options import InputOptions
from jetcal.config.presets import PRESETS, Preset
from jetcal.config.quantity import quantity_named
from jetcal.ntuple.expressions import (
    Branch,
    Call,
    Node,
    Number,
    OfJet,
    RecoElseTruth,
    Side,
    branches_in,
    conjuncts,
    joined,
    parse,
    walk,
)
from jetcal.ntuple.joined_tree import JoinedTree, detect_preset
from jetcal.ntuple.skim_note import STORED_COLUMN
from jetcal.response.pairs import (
    MASS_RATIO,
    RECO_MASS,
    RECO_PT,
    TRUE_MASS_RATIO,
    TRUTH_ETA,
    TRUTH_MASS,
    TRUTH_PT,
)

_VARIABLES = "--by, --feature or the calibration"
_REMEDIES = {
    "eta": "give --reco-eta",
    "abseta": "give --reco-eta",
    **{
        name: f"name its branch with --variable {name}=BRANCH"
        for name in ("pileup", "rho", "area", "npv", "phi", "flavour")
    },
}
_OWN_NAMES = {
    "truth": (TRUTH_MASS, TRUE_MASS_RATIO, TRUTH_PT),
    "reco": (RECO_MASS, MASS_RATIO, RECO_PT),
}
_FLAGS_FOR = {
    TRUTH_MASS: "the true mass is unknown; give --truth-mass",
    TRUE_MASS_RATIO: "the true mass is unknown; give --truth-mass",
    RECO_MASS: "the raw mass is unknown; give --reco-mass",
    MASS_RATIO: "the raw mass is unknown; give --reco-mass",
    TRUTH_ETA: "the true eta is unknown; give --truth-eta",
}
_MASS_IN_A_NAME = re.compile(r"(?i:mass|msoftdrop)|(?<=[._])m\b|(?<=\.f)M\b")


def has_branches(tree: JoinedTree, expression: str) -> bool:
    """Whether the tree has all that the expression uses."""
    return all(tree.has(branch.name) for branch in branches_in(parse(expression, tree.has)))


def apply_preset(tree: JoinedTree, options: InputOptions) -> InputOptions:
    """Fill in the options that were not given from the preset, which is detected if need be."""
    name = options.preset or detect_preset(tree)
    preset = PRESETS.get(name, Preset((), (), {}))
    defaults = dict(preset.required)
    for side in ("truth", "reco") if options.quantity and name != "pairs" else ():
        if value := preset.value_of(side, options.quantity):
            defaults[side] = value
        elif defaults and not getattr(options, side):
            raise JetcalError(f"the {name} preset knows no {options.quantity}; give --{side}")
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


def _refuse_double_conversion(tree: JoinedTree, options: InputOptions, preset: str) -> None:
    for text in filter(None, (options.truth, options.reco)):
        if {Number(1e3), Number(1e-3)} & set(walk(parse(text, tree.has))):
            raise JetcalError(
                f"{text!r} seems to convert to GeV, which the {preset} preset does too; "
                "leave the conversion out, or say with --unit what truth and reco are in"
            )


@dataclass(frozen=True)
class JetExpressions:
    """The value in GeV of the truth or of the reco jets, and their direction if it is known."""

    value: Node
    eta: Node | None
    phi: Node | None

    @property
    def directed(self) -> bool:
        return self.eta is not None and self.phi is not None

    @property
    def branches(self) -> list[Branch]:
        return branches_in(self.value, self.eta, self.phi, other_objects=False)


@dataclass(frozen=True)
class Quantities:
    """All that is computed from a tree to make pairs.

    Attributes
    ----------
    ranking
        What makes a truth jet a leading one, if only those are wanted.
    cuts
        Each simple condition, with the text of the cut that it is part of.
    truth_selection, reco_selection
        What a jet must pass to take part in the matching.
    optional
        Those of the `variables` that are wanted only if every file has them.
    stored, stored_name
        The value that the reco jets were cut on, in GeV, if that is not the raw one. Files that
        differ in it can still be read together.
    """

    truth: JetExpressions
    reco: JetExpressions
    weight: Node
    event: Node | None
    match_index: Node | None
    ranking: Node | None
    cuts: tuple[tuple[str, Node], ...]
    truth_selection: Node | None
    reco_selection: Node | None
    variables: dict[str, Node] = field(compare=False)
    optional: frozenset[str] = field(default=frozenset(), compare=False)
    stored: Node | None = field(default=None, compare=False)
    stored_name: str = field(default="", compare=False)

    @property
    def matched(self) -> bool:
        """Whether the jets still have to be matched, as opposed to being stored in pairs."""
        return self.match_index is not None or (self.truth.directed and self.reco.directed)

    def without(self, names: Iterable[str]) -> "Quantities":
        """The same with some of the optional variables left out."""
        dropped = self.optional.intersection(names)
        kept = {name: node for name, node in self.variables.items() if name not in dropped}
        return replace(self, variables=kept, optional=self.optional - dropped)

    def common_with(self, other: "Quantities") -> "Quantities":
        """Without the optional parts that `other` lacks."""
        common = self.without(set(self.variables) - set(other.variables))
        return common if other.stored is not None else replace(common, stored=None, stored_name="")

    @property
    def nodes(self) -> list[Node | None]:
        jets = [part for jet in (self.truth, self.reco) for part in (jet.value, jet.eta, jet.phi)]
        others = (self.weight, self.event, self.match_index, self.ranking, self.stored)
        cuts = (self.truth_selection, self.reco_selection, *(node for _, node in self.cuts))
        return [*jets, *others, *cuts, *self.variables.values()]

    @cached_property
    def branches(self) -> list[Branch]:
        return branches_in(*self.nodes)


def _checked(tree: JoinedTree, node: Node, purpose: str) -> Node:
    for branch in branches_in(node):
        try:
            tree.owner(branch.name)
        except BadFileError as error:
            if branch.name in _REMEDIES and purpose in (_VARIABLES, "--cut"):
                remedy = _REMEDIES[branch.name]
                raise BadFileError(f"{tree.path}: {branch.name} is unknown; {remedy}") from None
            raise BadFileError(f"{error}, needed for {purpose}") from None
    return node


def _option(tree: JoinedTree, options: InputOptions, key: str) -> Node | None:
    text = getattr(options, key)
    flag = f"--{key.replace('_', '-')}"
    return None if text is None else _checked(tree, parse(text, tree.has), flag)


def in_gev(value: Node, options: InputOptions) -> Node:
    per_gev = UNITS_PER_GEV[options.unit or "GeV"]
    return value if per_gev == 1 else Call("/", (value, Number(per_gev)))


def parse_jets(tree: JoinedTree, options: InputOptions, side: Side) -> JetExpressions:
    """The expressions for the truth or the reco jets. `options` have their preset applied."""
    preset = PRESETS.get(options.preset or "")
    text = getattr(options, side)
    if (
        side == "truth"
        and preset
        and text == preset.value_of(side, options.quantity)
        and not has_branches(tree, text)
    ):
        raise BadFileError(
            f"{tree.path} has no truth jets (no branch {text!r}): collision data cannot be used; "
            "if it is simulation, name them with --truth"
        )
    value = _option(tree, options, side)
    if value is None:
        raise BadFileError(
            f"{tree.path} fits no preset: give --truth and --reco (jetcal inspect suggests them)"
        )
    if not branches_in(value):
        raise JetcalError(f"--{side} {text!r} uses no branch")
    angles = (_option(tree, options, f"{side}_{angle}") for angle in ("eta", "phi"))
    return JetExpressions(in_gev(value, options), *angles)


def _is_filled(tree: JoinedTree, node: Node) -> bool:
    """Producers leave a branch that they do not fill at zero, or at a number such as -999."""
    with suppress(JetcalError):
        columns = tree.sample(branches_in(node)).values()
        return all(((column.values != 0) & (column.values > -99)).any() for column in columns)
    return False


def _preset_variables(
    tree: JoinedTree, options: InputOptions, sides: Mapping[Side, JetExpressions]
) -> dict[str, Node]:
    """Those that the file has. A branch of the same name wins, except for pileup."""
    if (preset := PRESETS.get(options.preset or "")) is None:
        return {}
    candidates = dict(preset.of_events)
    usual = {**preset.required, **preset.optional}
    for side, of_jets in (("reco", preset.of_reco_jets), ("truth", preset.of_truth_jets)):
        # The user may have chosen other jets than the preset's, which have other areas.
        if side in sides and getattr(options, f"{side}_eta") == usual.get(f"{side}_eta"):
            candidates |= {
                name: texts + candidates.get(name, ()) for name, texts in of_jets.items()
            }
    found = {}
    for name, texts in candidates.items():
        if name != "pileup" and tree.is_a_branch(name):
            continue
        nodes = [parse(text, tree.has) for text in texts if has_branches(tree, text)]
        if len(nodes) > 1:
            nodes.insert(0, next((node for node in nodes if _is_filled(tree, node)), nodes[0]))
        if nodes:
            found[name] = nodes[0]
    return found


def _preset_of_jets(options: InputOptions, side: Side) -> Preset | None:
    """None if the user has chosen other jets than the preset's."""
    preset = PRESETS.get(options.preset or "")
    eta = getattr(options, f"{side}_eta")
    return preset if preset and eta and eta == preset.required.get(f"{side}_eta") else None


def _first_in_gev(
    tree: JoinedTree, options: InputOptions, side: Side, texts: Iterable[str | None]
) -> Node | None:
    """The first of the expressions that the tree has the branches for."""
    text = next((text for text in texts if text and has_branches(tree, text)), None)
    return OfJet(side, in_gev(parse(text, tree.has), options)) if text else None


def _mass(tree: JoinedTree, options: InputOptions, side: Side) -> Node | None:
    """From the option, a branch of that name as skims have it, or the preset."""
    if given := _option(tree, options, f"{side}_mass"):
        return OfJet(side, in_gev(given, options))
    preset = _preset_of_jets(options, side)
    usual = preset.masses.get(side) if preset else None
    return _first_in_gev(tree, options, side, [f"{side}_mass", usual])


def _pt_beside_mass(tree: JoinedTree, options: InputOptions, side: Side) -> Node | None:
    """For a study of the mass alone. The last resort is its expression with pt in place of mass."""
    quantity = options.quantity or quantity_named(options.truth, options.reco)
    if quantity != "mass" and options.preset != "pairs":
        return None
    preset = _preset_of_jets(options, side)
    usual = preset.required[side] if preset else None
    texts = [options.variable.get(f"{side}_pt"), f"{side}_pt", usual]
    for spelling in ("pt", "Pt", "PT"):
        renamed, changes = _MASS_IN_A_NAME.subn(spelling, getattr(options, side))
        texts.append(renamed if changes else None)
    return _first_in_gev(tree, options, side, texts)


def _own_variables(
    tree: JoinedTree, options: InputOptions, jets: Mapping[Side, JetExpressions]
) -> dict[str, Node]:
    """Those that jetcal defines for the mass and for eta, as far as the tree has them."""
    found: dict[str, Node | None] = {}
    for side, jet in jets.items():
        mass_name, ratio_name, pt_name = _OWN_NAMES[side]
        mass = found[mass_name] = _mass(tree, options, side)
        found[ratio_name] = mass and Call("/", (mass, OfJet(side, jet.value)))
        found[pt_name] = _pt_beside_mass(tree, options, side)
    if "truth" in jets:
        eta = jets["truth"].eta or (Branch("truth_eta") if tree.has("truth_eta") else None)
        found[TRUTH_ETA] = eta and OfJet("truth", eta)
    return {name: node for name, node in found.items() if node is not None}


def named_quantities(
    tree: JoinedTree, options: InputOptions, jets: Mapping[Side, JetExpressions], eta: Node | None
) -> dict[str, Node]:
    """The names that cuts and binnings may use beside those of branches."""
    named: dict[str, Node] = {}
    for side, jet in jets.items():
        parts = {side: jet.value, f"{side}_eta": jet.eta, f"{side}_phi": jet.phi}
        named |= {name: OfJet(side, node) for name, node in parts.items() if node is not None}
    if "reco_phi" in named and not tree.is_a_branch("phi"):
        named["phi"] = named["reco_phi"]
    named |= _preset_variables(tree, options, jets)
    named |= _own_variables(tree, options, jets)
    for name in {TRUTH_MASS, RECO_MASS} & set(named):
        if not tree.is_a_branch(typed := name.replace(" ", "_")):
            named[typed] = named[name]

    def name_eta(node: Node) -> None:
        named.update(eta=node, abseta=Call("abs", (node,)))

    if eta is not None or tree.has("eta"):
        name_eta(eta or Branch("eta"))
    if "eta" in options.variable:
        name_eta(parse(options.variable["eta"], tree.has, named))
    defined = {name: text for name, text in options.variable.items() if name != "eta"}
    return named | {name: parse(text, tree.has, named) for name, text in defined.items()}


def parse_variables(
    tree: JoinedTree, names: Sequence[str], named: Mapping[str, Node]
) -> dict[str, Node]:
    for name in names:
        if name in _FLAGS_FOR and name not in named:
            raise BadFileError(f"{tree.path}: {_FLAGS_FOR[name]}")
    nodes = {name: named.get(name) or parse(name, tree.has, named) for name in names}
    return {name: _checked(tree, node, _VARIABLES) for name, node in nodes.items()}


def _ranking(tree: JoinedTree, options: InputOptions, truth: JetExpressions) -> Node:
    """What leading jets are ranked by: their pT if the preset knows it, even for a mass study."""
    preset = _preset_of_jets(options, "truth")
    if preset and has_branches(tree, preset.required["truth"]):
        return parse(preset.required["truth"], tree.has)
    return truth.value


def names_a_pt(branch: str) -> bool:
    """Whether a branch holds a pT, like ``Jet_pt`` or ``jtpt`` but not ``Jet_ptD``."""
    return re.search(r"(?i)pt(_?(raw|corr|nom|cal)\w*)?$", branch) is not None


def _stored_value(
    tree: JoinedTree, options: InputOptions, reco: JetExpressions
) -> tuple[Node | None, str]:
    """The value that the reco jets were cut on before they were stored, and its name.

    Unless it is given, it is a skim's own column, the preset's pT for the preset's jets, or the
    branch that starts a raw value such as ``FatJet_pt*(1-FatJet_rawFactor)``.
    """
    preset = PRESETS.get(options.preset or "")
    name = options.threshold_on
    if name is None and tree.has(STORED_COLUMN):
        return Branch(STORED_COLUMN), STORED_COLUMN
    if (
        name is None
        and preset
        and options.reco_eta == {**preset.optional, **preset.required}.get("reco_eta")
    ):
        name = preset.stored_pt if preset.stored_pt and tree.has(preset.stored_pt) else None
    match parse(options.reco or "", tree.has):
        case Call("*", (Branch(first, None), Call() | Branch())) if name is None:
            name = first if names_a_pt(first) else None
    if name is None:
        return None, ""
    value = in_gev(_checked(tree, parse(name, tree.has), "--threshold-on"), options)
    return (None, "") if value == reco.value else (value, name)


def _lepton_vetoes(tree: JoinedTree, options: InputOptions) -> list[str]:
    if options.lepton_overlap is None:
        return []
    preset = PRESETS.get(options.preset or "")
    if not (
        preset and preset.leptons and all(has_branches(tree, eta) for eta, _ in preset.leptons)
    ):
        raise JetcalError(
            "--lepton-overlap knows no leptons in this layout; name them, as in "
            "--select-reco 'mindr(reco_eta, reco_phi, Muon_eta, Muon_phi) > 0.4'"
        )
    distance = options.lepton_overlap
    return [f"mindr(reco_eta, reco_phi, {eta}, {phi}) > {distance}" for eta, phi in preset.leptons]


def _selection(
    tree: JoinedTree, texts: Sequence[str], named: Mapping[str, Node], flag: str
) -> Node | None:
    """Here eta is that of the jets which are selected."""
    own = named.get(f"{flag.removeprefix('--select-')}_eta")
    named = {**named, "eta": own, "abseta": Call("abs", (own,))} if own else named
    nodes = [_checked(tree, parse(text, tree.has, named), flag) for text in texts]
    return joined("and", nodes) if nodes else None


def parse_quantities(
    tree: JoinedTree, options: InputOptions, variables: Sequence[str], if_known: Sequence[str] = ()
) -> Quantities:
    """Parse resolved `options`, the `variables` to bin by, and those of `if_known` that exist."""
    truth = parse_jets(tree, options, "truth")
    reco = parse_jets(tree, options, "reco")
    matched = options.match_index is not None or (truth.directed and reco.directed)
    eta: Node | None
    if reco.eta is None:
        eta = truth.eta and OfJet("truth", truth.eta)
    elif not matched:
        eta = OfJet("truth", reco.eta)  # One row holds both jets; a skim's unmatched rows have it.
    else:
        eta = RecoElseTruth(reco.eta, truth.eta) if truth.eta else OfJet("reco", reco.eta)
    named = named_quantities(tree, options, {"truth": truth, "reco": reco}, eta)
    for name in options.variable:
        _checked(tree, named[name], f"--variable {name}")
    weight = _option(tree, options, "weight") or Number(1.0)
    in_cuts = {"weight": weight, **named} if options.weight else named
    known = [name for name in if_known if name in named or tree.is_a_branch(name)]
    stored, stored_name = _stored_value(tree, options, reco)
    cuts = [*options.cut, *([f"{options.dr} < {options.max_dr}"] if options.dr else [])]
    reco_selections = [*options.select_reco, *_lepton_vetoes(tree, options)]
    return Quantities(
        truth=truth,
        reco=reco,
        weight=weight,
        event=_option(tree, options, "event"),
        match_index=_option(tree, options, "match_index"),
        ranking=_ranking(tree, options, truth) if options.leading else None,
        truth_selection=_selection(tree, options.select_truth, named, "--select-truth"),
        reco_selection=_selection(tree, reco_selections, named, "--select-reco"),
        cuts=tuple(
            (text, part)
            for text in cuts
            for part in conjuncts(_checked(tree, parse(text, tree.has, in_cuts), "--cut"))
        ),
        variables=parse_variables(tree, [*known, *variables], named),
        optional=frozenset(known) - frozenset(variables),
        stored=stored,
        stored_name=stored_name,
    )
