"""What to read from an ntuple, and how to pair and select its jets."""

import re
from itertools import accumulate
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from jetcal.base.choices import UNITS_PER_GEV
from jetcal.base.options import Options, one_of
from jetcal.config.input_files import validated_files
from jetcal.config.presets import NO_PRESET, PRESETS
from jetcal.config.quantity import QUANTITIES

MAX_LENGTH = 1000
MAX_BRACKETS = 20
MAX_OPERATORS = 100


def check_limits(text: str) -> str:
    """Return the trimmed text, or raise ValueError if it is empty or past a limit."""
    text = text.strip().replace("\u2212", "-")
    if not text:
        raise ValueError("the expression is empty")
    if len(text) > MAX_LENGTH:
        raise ValueError(f"the expression has {len(text)} characters; the limit is {MAX_LENGTH}")
    if max(accumulate((sign in "([") - (sign in ")]") for sign in text)) > MAX_BRACKETS:
        raise ValueError(f"the expression nests brackets deeper than the limit of {MAX_BRACKETS}")
    operators = re.findall(r"&&|\|\||\*\*|//|[<>=!]=|[-+*/%<>&|~!]|\b(?:and|or|not)\b", text)
    if len(operators) > MAX_OPERATORS:
        raise ValueError(
            f"the expression has {len(operators)} operators; the limit is {MAX_OPERATORS}"
        )
    return text


DEFAULT_MAX_DR = 0.2
MAX_EXPRESSIONS = 100
RESERVED_NAMES = ("truth", "reco", "weight", "event", "abseta")


def _number_as_text(value: Any) -> Any:
    return str(value) if type(value) in (int, float) else value


def _listed(value: Any) -> Any:
    # Not split at commas, which expressions contain.
    return [value] if isinstance(value, str) else value


def _friends_as_texts(value: Any) -> list[str]:
    """They stay patterns, since a calibration hands them on to other inputs."""
    return [friend.as_text(friend.address) for friend in validated_files(value)]


def as_definitions(value: Any) -> Any:
    """Take ``NAME=EXPRESSION`` texts, as a command line gives them, as well as a mapping."""
    if not isinstance(value, str | list | tuple):
        return value
    definitions: dict[str, str] = {}
    for item in _listed(value):
        name, equals, expression = (part.strip() for part in str(item).partition("="))
        if not equals:
            raise ValueError(f"expected NAME=EXPRESSION, got {item!r:.60}")
        if name in definitions:
            raise ValueError(f"{name!r} is defined twice")
        definitions[name] = expression
    return definitions


def _usable_names(definitions: dict[str, str]) -> dict[str, str]:
    for name in definitions:
        if name in RESERVED_NAMES:
            raise ValueError(f"the name {name!r} is taken; choose another")
        if not (name.isidentifier() and name.isascii()):
            raise ValueError(f"{name!r} is not a name of letters, digits and underscores")
    return definitions


Expression = Annotated[str, BeforeValidator(_number_as_text), AfterValidator(check_limits)]
Conditions = Annotated[
    list[Expression], BeforeValidator(_listed), Field(max_length=MAX_EXPRESSIONS)
]


Quantity = Annotated[str, one_of(*QUANTITIES)]
QUANTITY_HELP = (
    "What is calibrated: pt, energy or mass. A preset then knows its branches. By default told "
    "from their names."
)


class InputOptions(Options):
    """How to get pairs out of ntuples. What is left out comes from the preset."""

    preset: Annotated[str, one_of(*PRESETS, NO_PRESET)] | None = Field(
        default=None,
        description=f"File layout: {', '.join(PRESETS)} or {NO_PRESET}. Detected by default.",
    )
    tree: str | None = Field(
        default=None, min_length=1, description="Path of the TTree or RNTuple. Detected by default."
    )
    truth: Expression | None = Field(
        default=None, description="Truth value: a branch or an expression."
    )
    reco: Expression | None = Field(
        default=None, description="Raw reco value: a branch or an expression."
    )
    quantity: Quantity | None = Field(default=None, description=QUANTITY_HELP)
    truth_mass: Expression | None = Field(
        default=None, description="The true mass, for a calibration together with the mass."
    )
    reco_mass: Expression | None = Field(
        default=None, description="The raw mass, such as FatJet_msoftdrop. Presets know theirs."
    )
    truth_eta: Expression | None = Field(
        default=None, description="Truth jet eta. With all four directions, jets are matched by dR."
    )
    truth_phi: Expression | None = Field(default=None, description="Truth jet phi, in radians.")
    reco_eta: Expression | None = Field(default=None, description="Reco jet eta.")
    reco_phi: Expression | None = Field(default=None, description="Reco jet phi, in radians.")
    weight: Expression | None = Field(
        default=None, description="Event or jet weight; 1 for no weights."
    )
    cut: Conditions = Field(
        default_factory=list,
        description="Keep the events or jets that pass, e.g. 'abseta < 2.5'. The names truth and "
        "reco are in GeV, branches as stored. Repeatable.",
    )
    select_truth: Conditions = Field(
        default_factory=list,
        description="Only truth jets that pass take part in the matching. Repeatable.",
    )
    select_reco: Conditions = Field(
        default_factory=list,
        description=(
            "Only reco jets that pass take part in the matching, e.g. 'Jet_type == 0'. Repeatable."
        ),
    )
    lepton_overlap: float | None = Field(
        default=None,
        gt=0,
        description=(
            "Before matching, drop reco jets within this dR of an identified electron or muon."
        ),
    )
    friend: Annotated[list[str], BeforeValidator(_friends_as_texts)] = Field(
        default_factory=list,
        max_length=MAX_EXPRESSIONS,
        description=(
            "More branches for the same entries: a tree of each file, a pattern such as "
            "'friends/{stem}.root:tree', or one file for each input. Repeatable."
        ),
    )
    unit: Annotated[str, one_of(*UNITS_PER_GEV)] | None = Field(
        default=None, description="Unit of truth and reco in the files: MeV, GeV or TeV."
    )
    max_dr: float = Field(
        default=DEFAULT_MAX_DR, gt=0, description="Jets match only below this dR."
    )
    dr: Expression | None = Field(
        default=None,
        description="The stored dR of jets that are paired already, for max_dr to cut on.",
    )
    match_index: Expression | None = Field(
        default=None,
        description="Match by this stored index, e.g. Jet_genJetIdx; dR is still checked.",
    )
    truth_isolation: float | None = Field(
        default=None, gt=0, description="Drop truth jets with another truth jet within this dR."
    )
    reco_isolation: float | None = Field(
        default=None,
        gt=0,
        description="Drop pairs whose reco jet has another reco jet within this dR.",
    )
    threshold_on: Expression | None = Field(
        default=None,
        description="The value that the stored reco jets were cut on, such as their corrected pT. "
        "Presets know theirs.",
    )
    leading: int | None = Field(
        default=None,
        ge=1,
        le=10**9,
        description="Use only this many leading truth jets of each event.",
    )
    event: Expression | None = Field(
        default=None,
        description="Branch with the event number, which keeps an event's rows together.",
    )
    variable: Annotated[
        dict[str, Expression], BeforeValidator(as_definitions), AfterValidator(_usable_names)
    ] = Field(
        default_factory=dict,
        max_length=MAX_EXPRESSIONS,
        description="NAME=EXPRESSION: name a quantity to bin by or cut on. Repeatable.",
    )
    skip_bad_files: bool = Field(
        default=False, description="Pass over input that cannot be read, and record it."
    )
